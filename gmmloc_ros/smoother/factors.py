"""The window's factors in GTSAM: the IMU's, and vision's in one of two forms."""

from collections.abc import Sequence

import gtsam
import numpy as np
from gtsam.symbol_shorthand import B, V, X

from gmmloc_ros.arrays import Array
from gmmloc_ros.estimation.inertial import to_bias
from gmmloc_ros.geometry.camera import Camera
from gmmloc_ros.geometry.poses import invert, transform
from gmmloc_ros.messages import Keyframe

_POSE_HUBER = gtsam.noiseModel.mEstimator.Huber.Create(3.5)
_CAUCHY_CHI2 = 5.0
_START_SIGMAS = np.repeat([0.2, 1.0], 3), np.full(3, 2.0), np.repeat([0.15, 0.06], 3)


def start_priors(number: int, keyframe: Keyframe) -> list[gtsam.NonlinearFactor]:
    """So loose that the window owes the tracker nothing but a first guess."""
    pose, velocity, bias = map(gtsam.noiseModel.Diagonal.Sigmas, _START_SIGMAS)
    return [
        gtsam.PriorFactorPose3(X(number), gtsam.Pose3(keyframe.map_from_body), pose),
        gtsam.PriorFactorVector(V(number), keyframe.velocity, velocity),
        gtsam.PriorFactorConstantBias(B(number), to_bias(keyframe.bias), bias),
    ]


def imu_link(number: int, summed: gtsam.PreintegratedCombinedMeasurements) -> gtsam.NonlinearFactor:
    before, after = number - 1, number
    return gtsam.CombinedImuFactor(
        X(before), V(before), X(after), V(after), B(before), B(after), summed
    )


def pose_prior(number: int, keyframe: Keyframe) -> gtsam.NonlinearFactor:
    """The visual factors as one robust prior. It stays information, as it may be singular."""
    noise = gtsam.noiseModel.Gaussian.Information(keyframe.visual_information + 1e-2 * np.eye(6))
    robust = gtsam.noiseModel.Robust.Create(_POSE_HUBER, noise)
    return gtsam.PriorFactorPose3(X(number), gtsam.Pose3(keyframe.visual_pose), robust)


def reprojections(
    number: int, keyframe: Keyframe, cameras: Sequence[Camera]
) -> list[gtsam.NonlinearFactor]:
    """For each camera, the reprojections of its prior landmarks, which are held constant."""
    seen = [
        (keyframe.cameras == index) & (keyframe.temporal_ids < 0) for index in range(len(cameras))
    ]
    return [
        _reprojections(X(number), camera, keyframe, rows)
        for camera, rows in zip(cameras, seen, strict=True)
        if rows.any()
    ]


def _reprojections(
    key: int, camera: Camera, keyframe: Keyframe, rows: Array
) -> gtsam.NonlinearFactor:
    points, pixels, whitening = (
        keyframe.points[rows],
        keyframe.pixels[rows],
        keyframe.whitening[rows],
    )
    camera_from_body = invert(camera.body_from_camera)

    def errors(_: gtsam.CustomFactor, values: gtsam.Values, jacobians: list[Array] | None) -> Array:
        in_body = transform(invert(values.atPose3(key).matrix()), points)
        projected, by_point = camera.project_with_jacobians(transform(camera_from_body, in_body))
        whitened = np.einsum("nij,nj->ni", whitening, np.nan_to_num(projected - pixels))
        weights = (1 + (whitened**2).sum(axis=1, keepdims=True) / _CAUCHY_CHI2) ** -0.5
        if jacobians is not None:
            by_shift = -weights[:, None] * whitening @ by_point @ camera_from_body[:3, :3]
            jacobians[0] = np.dstack([np.cross(in_body[:, None], by_shift), by_shift]).reshape(
                -1, 6
            )
        return (weights * whitened).ravel()

    return gtsam.CustomFactor(gtsam.noiseModel.Unit.Create(2 * len(points)), [key], errors)
