"""A camera during one image, as the filter's state has it, and how it images points."""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from gmmloc_ros.arrays import Array, Pose, compiled
from gmmloc_ros.estimation import calibration as cal
from gmmloc_ros.estimation.calibration import calibrated_cameras, readout_s, time_shift_ns
from gmmloc_ros.geometry.camera import Camera
from gmmloc_ros.geometry.lens import project_point
from gmmloc_ros.geometry.poses import adjoint, invert
from gmmloc_ros.geometry.rig import Rig
from gmmloc_ros.tracker.filter import layout as at
from gmmloc_ros.tracker.filter.state import FilterState

_READOUT = at.CALIBRATION.start + cal.READOUT
_RADIAL_STEP = 1e-6
_IDENTITY, _POSE_BY_STATE = np.eye(6), np.eye(6, at.FIXED)


class Imaged(NamedTuple):
    """`pixels` (N, 2), NaN if out of the lens's reach, and their derivatives."""

    pixels: Array
    by_point: Array  # (N, 2, 4)
    by_view: Array  # (N, 2, 18)


@dataclass(frozen=True)
class View:
    """The camera when its middle row was exposed. `twist` (6,) is in its own frame.

    `jacobian` (18, 72) is the derivative by the state of the view's parameters: its pose in its own
    tangent, its lens, and its `skew` (6,), which is how far it moves while the rows are read out.
    `skew_sigma` is the error of that turn about each axis, in radians.
    """

    camera: Camera
    world_from_camera: Pose
    twist: Array
    readout_s: float
    skew: Array
    skew_sigma: float
    jacobian: Array

    def readout_shares(self, pixels: Array) -> Array:
        """When the rows of `pixels` (N, 2) are exposed, from -0.5 to 0.5."""
        return (pixels[:, 1] + 0.5) / self.camera.height - 0.5

    def image(self, points: Array, shares: Array, pose: Pose | None = None) -> Imaged:
        """Points (N, 3), or homogeneous (N, 4), in the world or the frame that `pose` is in."""
        pose = self.world_from_camera if pose is None else pose
        points, shares = np.array(points, order="C"), np.array(shares, order="C")
        return Imaged(*_image(self.camera.lens, invert(pose), self.skew, points, shares))


class Exposed(NamedTuple):
    """The body at an image, and the derivative (6, 72) of its right-invariant error."""

    world_from_body: Pose
    jacobian: Array


def body_at_image(state: FilterState, given: Rig, stamp_ns: int) -> Exposed:
    """The state is at about the image's time. The clock's offset tells how far from it."""
    imu_ns = stamp_ns + time_shift_ns(given, state.calibration)
    lag_s = (imu_ns - state.body.stamp_ns) / 1e9
    pose, twist = state.body.pose_at(imu_ns), state.sure_twist
    jacobian, world_from_tangent = _POSE_BY_STATE.copy(), adjoint(pose)
    jacobian[:, at.CALIBRATION.start + cal.CLOCK] = world_from_tangent @ twist
    jacobian[at.POSITION, at.VELOCITY] = lag_s * _IDENTITY[:3, :3]
    jacobian[:, at.RATE] = lag_s * world_from_tangent[:, :3]
    return Exposed(pose, jacobian)


def views_of(
    state: FilterState, given: Rig, stamp_ns: int, twist: Array | None = None
) -> list[View]:
    """`twist` (6,) is the body's, by which the readout shows, if the state knows it less well."""
    twist = state.sure_twist if twist is None else twist
    exposed, views = body_at_image(state, given, stamp_ns), []
    readout = readout_s(given, state.calibration)
    body_from_world = exposed.world_from_body[:3, :3].T
    skew_sigma = _skew_sigma(state, readout)
    for number, camera in enumerate(calibrated_cameras(given, state.calibration)):
        pose = exposed.world_from_body @ camera.body_from_camera
        lever = adjoint(invert(camera.body_from_camera))
        jacobian = _by_calibration(given, number).copy()
        jacobian[at.VIEW_POSE] += adjoint(invert(pose)) @ exposed.jacobian
        jacobian[at.VIEW_SKEW, at.RATE] = readout * lever[:, :3]
        jacobian[at.VIEW_SKEW, at.VELOCITY] = readout * lever[:, 3:] @ body_from_world
        jacobian[at.VIEW_SKEW, _READOUT] = lever @ twist
        own = lever @ state.body.twist
        views.append(View(camera, pose, own, readout, readout * own, skew_sigma, jacobian))
    return views


@lru_cache(maxsize=4)
def _by_calibration(given: Rig, camera: int) -> Array:
    """What never changes of a view's Jacobian: that by the mount and the lens."""
    jacobian = np.zeros((at.VIEW_SIZE, at.FIXED))
    by_offsets, mount = jacobian[:, at.CALIBRATION], given.cameras[camera].body_from_camera
    by_offsets[at.VIEW_POSE, cal.MOUNT] = adjoint(invert(mount))
    by_offsets[:3, cal.SECOND_TURN] = camera * np.eye(3)
    by_offsets[at.VIEW_LENS, cal.LENSES[camera]] = np.eye(6)
    return jacobian


def _skew_sigma(state: FilterState, readout: float) -> float:
    readout_sigma = state.spread(slice(_READOUT, _READOUT + 1))
    rate, rate_sigma = math.hypot(*state.body.rate.tolist()), state.spread(at.RATE) / math.sqrt(3)
    return math.hypot(rate * readout_sigma, rate_sigma * math.hypot(readout, readout_sigma))


@compiled
def _image(
    lens: Array, pose: Pose, skew: Array, points: Array, shares: Array
) -> tuple[Array, Array, Array]:
    count = len(points)
    pixels, by_point = np.full((count, 2), np.nan), np.zeros((count, 2, 4))
    by_view, bent, seen = np.zeros((count, 2, 18)), lens.copy(), np.empty(3)
    for n in range(count):
        w, share = points[n, 3] if points.shape[1] == 4 else 1.0, shares[n]
        for i in range(3):
            seen[i] = pose[i, 3] * w
            for k in range(3):
                seen[i] += pose[i, k] * points[n, k]
        x = seen[0] - share * (skew[1] * seen[2] - skew[2] * seen[1] + w * skew[3])
        y = seen[1] - share * (skew[2] * seen[0] - skew[0] * seen[2] + w * skew[4])
        z = seen[2] - share * (skew[0] * seen[1] - skew[1] * seen[0] + w * skew[5])
        valid, u, v, ux, uy, uz, vx, vy, vz = project_point(lens, x, y, z)
        if not valid:
            continue
        pixels[n, 0], pixels[n, 1] = u, v
        for row in range(2):
            a, b, c = (vx, vy, vz) if row else (ux, uy, uz)
            out = by_view[n, row]
            out[0], out[1], out[2] = b * z - c * y, c * x - a * z, a * y - b * x
            out[3], out[4], out[5] = -w * a, -w * b, -w * c
            for k in range(6):
                out[12 + k] = share * out[k]
            for k in range(4):
                by_point[n, row, k] = a * pose[0, k] + b * pose[1, k] + c * pose[2, k]
            out[6] = pixels[n, row] - lens[2 + row]
            out[7] = -out[6] if row else out[6]
            out[8 + row] = lens[row]
        for k in range(2):
            bent[4 + k] += _RADIAL_STEP
            moved = project_point(bent, x, y, z)
            bent[4 + k] = lens[4 + k]
            by_view[n, 0, 10 + k] = (moved[1] - u) / _RADIAL_STEP
            by_view[n, 1, 10 + k] = (moved[2] - v) / _RADIAL_STEP
    return pixels, by_point, by_view
