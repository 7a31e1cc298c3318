"""Motion-only optimization of the window in GTSAM: IMU factors, and vision in one of two forms."""

from collections.abc import Sequence
from dataclasses import dataclass

import gtsam
import numpy as np
from gtsam.symbol_shorthand import B, L, V, X

from gmmloc_ros.arrays import Array, Pose
from gmmloc_ros.estimation.inertial import to_bias
from gmmloc_ros.geometry.camera import Camera
from gmmloc_ros.messages import Keyframe

_POSE_HUBER = gtsam.noiseModel.mEstimator.Huber.Create(3.5)
_PIXEL_HUBER = gtsam.noiseModel.mEstimator.Huber.Create(2.5)
_FIXED = {size: gtsam.noiseModel.Isotropic.Sigma(size, 1e-6) for size in (3, 6)}
_LEAST_FORWARD = 0.15


@dataclass
class Member:
    """A keyframe in the window: its present estimate, and the factors that it brought."""

    number: int
    keyframe: Keyframe
    map_from_body: Pose
    velocity: Array
    bias: Array
    factors: gtsam.NonlinearFactorGraph
    landmarks: gtsam.Values
    link: gtsam.CombinedImuFactor | None


def imu_link(
    number: int, summed: gtsam.PreintegratedCombinedMeasurements
) -> gtsam.CombinedImuFactor:
    before, after = number - 1, number
    return gtsam.CombinedImuFactor(
        X(before), V(before), X(after), V(after), B(before), B(after), summed
    )


def add_pose_prior(member: Member) -> None:
    """The visual factors as one robust prior. It stays information, as it may be singular."""
    keyframe = member.keyframe
    noise = gtsam.noiseModel.Gaussian.Information(keyframe.visual_information + 1e-2 * np.eye(6))
    robust = gtsam.noiseModel.Robust.Create(_POSE_HUBER, noise)
    member.factors.add(
        gtsam.PriorFactorPose3(X(member.number), gtsam.Pose3(keyframe.visual_pose), robust)
    )


def add_visual_factors(member: Member, cameras: Sequence[Camera]) -> None:
    """A reprojection factor for each match, its landmark held still, on an undistorted image."""
    keyframe = member.keyframe
    for number, camera in enumerate(cameras):
        rows = np.flatnonzero((keyframe.cameras == number) & keyframe.whitening.any(axis=(1, 2)))
        bearings = camera.unproject(keyframe.pixels[rows])
        ahead = bearings[:, 2] > _LEAST_FORWARD
        rows, flat = rows[ahead], bearings[ahead] / bearings[ahead, 2:]
        whitening = keyframe.whitening[rows] @ camera.project_with_jacobians(flat)[1][:, :, :2]
        mount, unit = gtsam.Pose3(camera.body_from_camera), gtsam.Cal3_S2()
        for row, place, root in zip(rows.tolist(), flat, whitening, strict=True):
            key = L((member.number % 4096) << 20 | row)
            noise = gtsam.noiseModel.Gaussian.Information(root.T @ root)
            robust = gtsam.noiseModel.Robust.Create(_PIXEL_HUBER, noise)
            member.factors.add(
                gtsam.GenericProjectionFactorCal3_S2(
                    place[:2], robust, X(member.number), key, unit, mount
                )
            )
            member.factors.add(gtsam.PriorFactorPoint3(key, keyframe.points[row], _FIXED[3]))
            member.landmarks.insert(key, keyframe.points[row])


def optimize_motion(window: Sequence[Member]) -> None:
    """Update members that IMU links join, with the oldest state fixed."""
    graph, values, oldest = gtsam.NonlinearFactorGraph(), gtsam.Values(), window[0]
    for member in window:
        values.insert(X(member.number), gtsam.Pose3(member.map_from_body))
        values.insert(V(member.number), member.velocity)
        values.insert(B(member.number), to_bias(member.bias))
        if member is not oldest and member.link is not None:
            values.insert(member.landmarks)
            graph.push_back(member.factors)
            graph.add(member.link)
    graph.add(
        gtsam.PriorFactorPose3(X(oldest.number), gtsam.Pose3(oldest.map_from_body), _FIXED[6])
    )
    graph.add(gtsam.PriorFactorVector(V(oldest.number), oldest.velocity, _FIXED[3]))
    graph.add(gtsam.PriorFactorConstantBias(B(oldest.number), to_bias(oldest.bias), _FIXED[6]))
    params = gtsam.LevenbergMarquardtParams()
    params.setMaxIterations(2)  # every member but the newest starts at its last optimum
    params.setRelativeErrorTol(0.2)
    result = gtsam.LevenbergMarquardtOptimizer(graph, values, params).optimize()
    for member in window[1:]:
        member.map_from_body = result.atPose3(X(member.number)).matrix()
        member.velocity = result.atVector(V(member.number))
        member.bias = result.atConstantBias(B(member.number)).vector()
