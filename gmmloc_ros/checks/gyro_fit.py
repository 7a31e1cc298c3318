"""The rotation, scale and time offset that take a gyroscope's rates to those seen in images."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from gmmloc_ros.arrays import Array
from gmmloc_ros.checks.image_motion import CameraRate

MIN_RATES = 30
SEARCH_S = 1.0
_COARSE_STEP_S, _FINE_STEP_S = 0.02, 0.0005
_NO_FIT = 1e6
_MAX_HOLE_S = 0.1
_BLOCKS = 8
_NOISE_SHARE = 0.04


@dataclass(frozen=True)
class GyroFit:
    """`gyro(t + offset_at(t)) = scale * imu_from_camera @ camera_rate(t) + bias`, by least squares.

    `imu_from_camera` (3, 3) is a mirroring if that fits far better. The offset is `offset_s` at
    `middle_ns`, and grows by `drift_s` over the `span_s` of the images. `unexplained` is the share
    of their rotation that is left. The sigmas come from leaving out parts of the recording.
    """

    imu_from_camera: Array
    scale: float
    bias: Array
    offset_s: float
    drift_s: float
    middle_ns: int
    span_s: float
    unexplained: float
    rotation_sigma_rad: float
    offset_sigma_s: float
    drift_sigma_s: float

    def offset_at(self, stamp_ns: int) -> float:
        return self.offset_s + self.drift_s * (stamp_ns - self.middle_ns) / 1e9 / self.span_s


def fit_gyro(
    rates: Sequence[CameraRate], stamps_ns: Array, gyro: Array, shift_ns: int
) -> GyroFit | None:
    """Search around the calibrated shift. None if too few rates have IMU samples."""
    from scipy.optimize import minimize

    spans_ns = np.array([(each.start_ns, each.end_ns) for each in rates], np.int64).reshape(-1, 2)
    middle_ns = int(spans_ns.min() + spans_ns.max()) // 2
    spans_s = (spans_ns - middle_ns) / 1e9
    span_s = float(np.ptp(spans_ns)) / 1e9
    seen = np.array([each.rate for each in rates]).reshape(-1, 3)
    integral = _Integral((stamps_ns - middle_ns) / 1e9, gyro)

    def aligned(clock: Array, rows: Array) -> _Alignment | None:
        offset_s, drift_s = clock
        return _align(seen[rows], integral.means(spans_s[rows] * (1 + drift_s / span_s) + offset_s))

    def misfit(clock: Array, rows: Array) -> float:
        alignment = aligned(clock, rows)
        return alignment.unexplained if alignment else _NO_FIT

    def refined(clock: Array, rows: Array) -> Array:
        simplex = clock + np.array([[0, 0], [0.5, 0], [0, 1]]) * _COARSE_STEP_S
        options = {"initial_simplex": simplex, "xatol": _FINE_STEP_S / 2, "fatol": np.inf}
        return minimize(misfit, clock, (rows,), "Nelder-Mead", options=options).x

    rows = np.arange(len(rates))
    steps_s = np.arange(-SEARCH_S, SEARCH_S, _COARSE_STEP_S)
    clock = min(
        (np.array([shift_ns / 1e9 + step, 0]) for step in steps_s), key=partial(misfit, rows=rows)
    )
    clock = refined(clock, rows)
    if (whole := aligned(clock, rows)) is None:
        return None
    parts = [np.delete(rows, block) for block in np.array_split(rows, _BLOCKS)]
    clocks = [refined(clock, part) for part in parts]
    fits = map(aligned, clocks, parts)
    angles = [angle_between(fit.rotation, whole.rotation) if fit else np.pi for fit in fits]
    jackknife = np.sqrt(_BLOCKS - 1)
    offset_sigma_s, drift_sigma_s = np.maximum(_FINE_STEP_S, jackknife * np.std(clocks, axis=0))
    return GyroFit(
        imu_from_camera=whole.rotation,
        scale=whole.scale,
        bias=whole.bias,
        offset_s=float(clock[0]),
        drift_s=float(clock[1]),
        middle_ns=middle_ns,
        span_s=span_s,
        unexplained=whole.unexplained,
        rotation_sigma_rad=float(jackknife * np.sqrt(np.mean(np.square(angles)))),
        offset_sigma_s=float(offset_sigma_s),
        drift_sigma_s=float(drift_sigma_s),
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
    bias: Array
    unexplained: float


class _Integral:
    """Mean rates over spans of time; NaN across a hole or beyond the samples."""

    def __init__(self, times_s: Array, gyro: Array) -> None:
        steps_s = np.diff(times_s)[:, None]
        areas = np.hstack([steps_s * (gyro[1:] + gyro[:-1]) / 2, steps_s * (steps_s > _MAX_HOLE_S)])
        self._times_s = times_s
        self._sums = np.vstack([np.zeros(4), areas.cumsum(axis=0)]).T.copy()

    def means(self, spans_s: Array) -> Array:
        sums = [np.interp(spans_s, self._times_s, each, np.nan, np.nan) for each in self._sums]
        means = np.diff(sums, axis=2)[..., 0].T / np.diff(spans_s, axis=1)
        return np.where(means[:, 3:] < 1e-9, means[:, :3], np.nan)


def _align(seen: Array, measured: Array) -> _Alignment | None:
    """Procrustes' solution, reweighted against the rates that the images got wrong."""
    known = np.isfinite(measured).all(axis=1)
    if known.sum() < max(MIN_RATES / 2, len(seen) / 3):
        return None
    seen, measured = seen[known], measured[known]
    if spread(measured) < 1e-9:
        return _Alignment(np.eye(3), 0.0, np.zeros(3), 1.0)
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
        rotation = left @ right
        scale = variance / (values.sum() + 1e-12)
        errors = np.linalg.norm(a - b @ rotation / scale, axis=1)
        weights = 1 / (1 + (errors / (2 * np.median(errors) + 1e-12)) ** 2) ** 2
    # A mean of logarithms, which the few wild rates that remain cannot sway.
    floor = _NOISE_SHARE * spread(seen) + 1e-12
    unexplained = _NOISE_SHARE * np.expm1(np.log1p(errors / floor).mean())
    bias = weights @ (measured - seen @ rotation.T) / weights.sum()
    return _Alignment(rotation, float(scale), bias, float(unexplained))
