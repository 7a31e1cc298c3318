"""The rotation, scale and time offset that take a gyroscope's rates to those seen in images."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gmmloc_ros.arrays import Array
from gmmloc_ros.checks.image_rotations import Turn

MIN_TURNS = 30
SEARCH_S = 1.0
_COARSE_STEP_S, _FINE_STEP_S = 0.02, 0.0005
_NO_FIT = 1e6
_MAX_HOLE_S = 0.1
_BLOCKS = 8
_NOISE_SHARE = 0.04


@dataclass(frozen=True)
class GyroFit:
    """`gyro(t + offset_s) = scale * imu_from_camera @ camera_rate(t) + bias`, in the least squares.

    `imu_from_camera` (3, 3) is a mirroring if that fits far better. `unexplained` is the share of
    the images' rotation that is left. The sigmas come from leaving out parts of the recording.
    """

    imu_from_camera: Array
    scale: float
    offset_s: float
    unexplained: float
    rotation_sigma_rad: float
    offset_sigma_s: float


def fit_gyro(turns: Sequence[Turn], stamps_ns: Array, gyro: Array, shift_ns: int) -> GyroFit | None:
    """Search around the calibrated shift. None if too few turns have IMU samples."""
    from scipy.optimize import minimize_scalar

    spans_s = np.array([(t.start_ns, t.end_ns) for t in turns], np.int64).reshape(-1, 2)
    spans_s = (spans_s - stamps_ns[0]) / 1e9
    seen = np.array([turn.rate for turn in turns]).reshape(-1, 3)
    integral = _Integral((stamps_ns - stamps_ns[0]) / 1e9, gyro)

    def misfit(offset_s: float, rows: Array) -> float:
        alignment = _align(seen[rows], integral.means(spans_s[rows] + offset_s))
        return alignment.unexplained if alignment else _NO_FIT

    def refined(start_s: float, rows: Array) -> tuple[_Alignment | None, float]:
        bounds = start_s - _COARSE_STEP_S, start_s + _COARSE_STEP_S
        found = minimize_scalar(misfit, None, bounds, (rows,), options={"xatol": _FINE_STEP_S / 2})
        return _align(seen[rows], integral.means(spans_s[rows] + found.x)), float(found.x)

    rows = np.arange(len(turns))
    offsets_s = shift_ns / 1e9 + np.arange(-SEARCH_S, SEARCH_S, _COARSE_STEP_S)
    whole, offset_s = refined(min(offsets_s, key=lambda offset: misfit(offset, rows)), rows)
    if whole is None:
        return None
    parts = [refined(offset_s, np.delete(rows, block)) for block in np.array_split(rows, _BLOCKS)]
    angles = [angle_between(fit.rotation, whole.rotation) if fit else np.pi for fit, _ in parts]
    jackknife = np.sqrt(_BLOCKS - 1)
    return GyroFit(
        whole.rotation,
        whole.scale,
        float(offset_s),
        whole.unexplained,
        float(jackknife * np.sqrt(np.mean(np.square(angles)))),
        max(_FINE_STEP_S, float(jackknife * np.std([offset for _, offset in parts]))),
    )


def angle_between(first: Array, second: Array) -> float:
    return float(np.arccos(np.clip((np.trace(first.T @ second) - 1) / 2, -1, 1)))


def spread(rates: Array) -> float:
    """The typical distance of rates (N, 3) from their middle, whatever a few wild ones do."""
    return float(np.median(np.linalg.norm(rates - np.median(rates, axis=0), axis=1)))


@dataclass(frozen=True)
class _Alignment:
    rotation: Array
    scale: float
    unexplained: float


class _Integral:
    """Mean rates over spans of time; NaN across a hole or beyond the samples."""

    def __init__(self, times_s: Array, gyro: Array) -> None:
        steps_s = np.diff(times_s)[:, None]
        areas = np.hstack([steps_s * (gyro[1:] + gyro[:-1]) / 2, steps_s * (steps_s > _MAX_HOLE_S)])
        self._times_s, self._sums = times_s, np.vstack([np.zeros(4), areas.cumsum(axis=0)]).T.copy()

    def means(self, spans_s: Array) -> Array:
        sums = [np.interp(spans_s, self._times_s, each, np.nan, np.nan) for each in self._sums]
        means = np.diff(sums, axis=2)[..., 0].T / np.diff(spans_s, axis=1)
        return np.where(means[:, 3:] < 1e-9, means[:, :3], np.nan)


def _align(seen: Array, measured: Array) -> _Alignment | None:
    """Procrustes' solution, reweighted against the turns that the images got wrong."""
    known = np.isfinite(measured).all(axis=1)
    if known.sum() < max(MIN_TURNS / 2, len(seen) / 3):
        return None
    seen, measured = seen[known], measured[known]
    if spread(measured) < 1e-9:
        return _Alignment(np.eye(3), 0.0, 1.0)
    reach = np.linalg.norm(seen - np.median(seen, axis=0), axis=1) / (spread(seen) + 1e-12)
    weights = 1 / (1 + (reach / 4) ** 4)
    for _ in range(5):
        a, b = (each - weights @ each / weights.sum() for each in (seen, measured))
        left, values, right = np.linalg.svd((b * weights[:, None]).T @ a)
        variance = weights @ np.square(b).sum(axis=1)
        left_over = weights @ np.square(a).sum(axis=1) - values.sum() ** 2 / variance
        mirror_gain = 4 * values[2] * values[:2].sum() / variance
        if np.linalg.det(left @ right) < 0 and mirror_gain < left_over:
            left[:, 2], values[2] = -left[:, 2], -values[2]
        rotation, scale = left @ right, variance / (values.sum() + 1e-12)
        errors = np.linalg.norm(a - b @ rotation / scale, axis=1)
        weights = 1 / (1 + (errors / (2 * np.median(errors) + 1e-12)) ** 2) ** 2
    # A mean of logarithms, which the few wild turns that remain cannot sway.
    floor = _NOISE_SHARE * spread(seen) + 1e-12
    unexplained = _NOISE_SHARE * np.expm1(np.log1p(errors / floor).mean())
    return _Alignment(rotation, float(scale), float(unexplained))
