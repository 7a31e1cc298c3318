"""An accelerometer's unit and vibration, and its axes against the path that the images show."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import permutations, product

import numpy as np

from gmmloc_ros.arrays import Array
from gmmloc_ros.checks.findings import Findings
from gmmloc_ros.checks.gyro_fit import GyroFit
from gmmloc_ros.checks.image_motion import CornerTracks
from gmmloc_ros.geometry.camera import Camera
from gmmloc_ros.geometry.poses import exp_rotation

_GRAVITY = 9.81
_MEAN_S = 0.5
_STRONG_VIBRATION = 0.3  # of gravity
_MIN_TRACK_S = 0.8
_MAX_HOLE_S = 0.05
_MIN_PARALLAX_RAD = 0.01
_MIN_WINDOWS = 2
_CONVINCING = 0.5
_MISFIT_RATIO, _MISFIT_MARGIN = 2.5, 0.03
_AXES = np.array(
    [
        np.eye(3)[list(order)] * np.array(signs)[:, None]
        for order in permutations(range(3))
        for signs in product((1, -1), repeat=3)
    ]
)
"""Every way to exchange and negate three axes, the identity first."""
_NEGATED = 7  # the row of `_AXES` that negates all three


@dataclass(frozen=True)
class ImuSeries:
    """Finite `gyro` and `accel` (N, 3), at increasing `stamps_ns`."""

    stamps_ns: Array
    gyro: Array
    accel: Array

    def means(self, values: Array) -> Array:
        """Of `gyro` or `accel` over each half second, in which vibration cancels."""
        blocks = (self.stamps_ns - self.stamps_ns[0]) // round(_MEAN_S * 1e9)
        _, starts, counts = np.unique(blocks, return_index=True, return_counts=True)
        return np.add.reduceat(values, starts) / counts[:, None]


def vibration(values: Array) -> float:
    """The size of what changes from one sample (N, 3) to the next."""
    return float(np.median(np.linalg.norm(np.diff(values, axis=0), axis=1)) / np.sqrt(2))


def check_unit(imu: ImuSeries, findings: Findings) -> None:
    norm = float(np.median(np.linalg.norm(imu.means(imu.accel), axis=1)))
    shake = vibration(imu.accel)
    findings.facts["imu"] |= {"median_acceleration": norm, "vibration": shake}
    start = f"the accelerometer reads {norm:.2f} where gravity is {_GRAVITY}"
    if 0.8 < norm < 1.25:
        findings.add_problem("accel_in_g", f"{start}: it seems to be in g, and must be in m/s^2")
    elif not 0.8 < norm / _GRAVITY < 1.25:
        findings.add_problem("accel_scale", f"{start}: it must be in m/s^2, and include gravity")
    elif shake > _STRONG_VIBRATION * _GRAVITY:
        findings.warnings.append(
            f"the IMU has a strong vibration of {shake:.1f} m/s^2; mount it on dampers, or "
            "balance the propellers"
        )


def check_axes(
    tracks: Sequence[CornerTracks], imu: ImuSeries, fit: GyroFit, camera: Camera, findings: Findings
) -> None:
    """Beyond a constant acceleration, which gravity hides, the two paths must bend the same way."""
    agreements = [_agreements(each, imu, fit, camera) for each in tracks]
    known = [each for each in agreements if each is not None]
    scores = np.mean(known, axis=0) if len(known) >= _MIN_WINDOWS else np.zeros(len(_AXES))
    best = int(np.argmax(scores))
    as_given, negated = scores[0], scores[_NEGATED]
    findings.facts["accel_fit"] = {"agreement": float(as_given), "best": float(scores[best])}
    misfit, least_misfit = 1 - max(as_given, negated), 1 - scores[best]
    if misfit > _MISFIT_RATIO * least_misfit + _MISFIT_MARGIN:
        names = (f"{'-' * int(row.sum() < 0)}{'xyz'[np.argmax(abs(row))]}" for row in _AXES[best])
        findings.add_problem(
            "accel_axes",
            "the accelerometer's axes are not the gyroscope's: some are negated or exchanged, and "
            f"it fits the images as ({', '.join(names)})",
        )
    elif max(as_given, negated) < _CONVINCING:
        findings.summary.append("Accelerometer against images: too little acceleration to compare")
    elif negated > as_given:
        findings.add_problem(
            "accel_negated",
            "the accelerometer is negated; at rest it must read +9.81 along the axis that is up",
        )
    else:
        findings.summary.append(f"Accelerometer against images: correlation {as_given:.2f}")


def _agreements(tracks: CornerTracks, imu: ImuSeries, fit: GyroFit, camera: Camera) -> Array | None:
    """For each of `_AXES`, the cosine between the path's bends by the IMU and by the images."""
    from scipy.integrate import cumulative_trapezoid
    from scipy.interpolate import make_interp_spline

    origin_ns = tracks.stamps_ns[0]
    images_s = (np.array(tracks.stamps_ns) - origin_ns) / 1e9
    times_s = (imu.stamps_ns - origin_ns) / 1e9 - fit.offset_at(origin_ns)
    first, last = np.searchsorted(times_s, images_s[[0, -1]])
    if images_s[-1] < _MIN_TRACK_S or len(images_s) < 8 or first == 0 or last == len(times_s):
        return None
    rows = slice(first - 1, last + 1)
    times_s = times_s[rows]
    gyro = imu.gyro[rows] - fit.bias
    if np.diff(times_s).max() > _MAX_HOLE_S:
        return None
    attitudes = [np.eye(3)]
    for step in np.diff(times_s)[:, None] * (gyro[1:] + gyro[:-1]) / 2:
        attitudes.append(attitudes[-1] @ exp_rotation(step))
    at_images = make_interp_spline(times_s, attitudes, 1)(images_s)
    rays = np.array([camera.unproject(pixels) for pixels in tracks.pixels])
    rays = rays[:, np.isfinite(rays).all(axis=(0, 2))]
    path = _camera_path(np.einsum("tij,tnj->tni", at_images @ fit.imu_from_camera, rays))
    if path is None:
        return None
    forces = np.einsum("tij,ajk,tk->tai", attitudes, _AXES, imu.accel[rows])
    for _ in range(2):
        forces = cumulative_trapezoid(forces, times_s, axis=0, initial=0)
    lever = at_images @ camera.body_from_camera[:3, 3]
    integrated = make_interp_spline(times_s, forces, 1)(images_s) + lever[:, None]
    bends = np.linalg.svd(np.vander(images_s, 3))[0][:, 3:].T  # orthogonal to every parabola
    seen = bends @ path
    integrated = np.einsum("bt,tai->abi", bends, integrated)
    sizes = np.linalg.norm(seen) * np.linalg.norm(integrated, axis=(1, 2))
    return (seen * integrated).sum(axis=(1, 2)) / (sizes + 1e-15)


def _camera_path(rays: Array) -> Array | None:
    """Positions (T, 3) up to a positive scale, from rays (T, N, 3) about the same axes."""
    parallax = np.linalg.norm(rays[-1] - rays[0], axis=1)
    if rays.shape[1] < 10 or np.median(parallax) < _MIN_PARALLAX_RAD:
        return None
    # Each ray is along first_ray - inverse_depth * position: solve for the two in turn.
    across = np.eye(3) - rays[..., None] * rays[..., None, :]
    offsets = np.einsum("tnij,nj->tni", across, rays[0])
    inverse_depths, weights = np.ones(rays.shape[1]), np.ones(rays.shape[1])
    for _ in range(30):
        normal = np.einsum("n,tnij->tij", weights * inverse_depths**2, across) + 1e-9 * np.eye(3)
        pulls = np.einsum("n,tni->ti", weights * inverse_depths, offsets)
        path = np.linalg.solve(normal, pulls[..., None])[..., 0]
        shifts = np.einsum("tnij,tj->tni", across, path)
        inverse_depths = (shifts * offsets).sum(axis=(0, 2)) / (
            (shifts**2).sum(axis=(0, 2)) + 1e-15
        )
        errors = np.linalg.norm(offsets - inverse_depths[:, None] * shifts, axis=(0, 2))
        weights = 1 / (1 + (errors / (2 * np.median(errors) + 1e-12)) ** 2)
    return path if np.mean(inverse_depths > 0) > 0.8 else None
