"""Gravity, and scale if it is unknown, from comparing the IMU with a camera's path."""

from dataclasses import dataclass
from itertools import compress
from typing import Any

import gtsam
import numpy as np
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation

from gmmloc_ros.arrays import Array
from gmmloc_ros.config import Settings
from gmmloc_ros.errors import MapError
from gmmloc_ros.geometry.poses import exp_rotation, log_rotation
from gmmloc_ros.geometry.rig import Rig
from gmmloc_ros.messages import ImuSample

_LEAST_CHAINS = 4
_LONGEST_SPAN = 4.0  # in `imu_span_s`
_ACCEL_BIAS_SIGMA = 0.2  # m/s²
_LEAST_NOISE = 0.01  # m/s²
_MAX_GRAVITY_ERROR = 0.1  # relative
_MAX_UNEXPLAINED = 0.5  # m/s²
_TOO_SHORT = "the IMU covers too little of the reconstructed flight"


@dataclass(frozen=True)
class InertialFit:
    """Unit `up` (3,) in the model, and its `scale` in metres per unit with a relative sigma."""

    up: Array
    scale: float
    scale_sigma: float
    up_sigma_rad: float


@dataclass(frozen=True)
class _Span:
    """The IMU between two poses, preintegrated without gravity."""

    start: int
    end: int
    integrated: Any

    def motion(self, accel_bias: Array, gyro_bias: Array) -> Any:
        bias = gtsam.imuBias.ConstantBias(accel_bias, gyro_bias)
        return self.integrated.predict(gtsam.NavState(), bias)


def fit_inertial(
    stamps_ns: Array,
    model_from_camera: Array,
    samples: list[ImuSample],
    rig: Rig,
    has_scale: bool,
    settings: Settings,
) -> InertialFit:
    """Fit to the first camera's poses (N, 4, 4), or raise a `MapError` that says why not."""
    mount = rig.cameras[0].body_from_camera
    rotations = model_from_camera[:, :3, :3] @ mount[:3, :3].T
    spans = _integrate(stamps_ns + rig.time_shift_ns, samples, settings)
    if not spans:
        raise MapError(_TOO_SHORT)
    gyro_bias, spans = _fit_gyro_bias(spans, rotations, settings)
    chains = _chains(spans)
    positions, levers = model_from_camera[:, :3, 3], rotations @ mount[:3, 3]
    seen = np.array([_acceleration(chain, positions) for chain in chains])
    biases = np.vstack([np.zeros(3), np.eye(3)])
    felt = np.array([[_felt(c, rotations, bias, gyro_bias) for bias in biases] for c in chains])
    by_bias = (felt[:, 1:] - felt[:, :1]).transpose(0, 2, 1)  # it is linear in this bias
    at_camera = felt[:, 0] + np.array([_acceleration(chain, levers) for chain in chains])
    overlap = np.median([first.end - first.start for first, _ in chains]) * 2
    return _fit_accelerations(seen, at_camera, by_bias, has_scale, overlap, settings.imu.gravity)


def upright(up: Array) -> Array:
    """The least rotation (3, 3) that residuals a direction (3,) to +z."""
    return Rotation.align_vectors([0.0, 0.0, 1.0], up)[0].as_matrix()


def _integrate(stamps_ns: Array, samples: list[ImuSample], settings: Settings) -> list[_Span]:
    """From each pose to the first that is a span later, unless the samples have a hole."""
    sample_stamps, first = np.unique([sample.stamp_ns for sample in samples], return_index=True)
    values = np.array([[*samples[i].accel, *samples[i].gyro] for i in first]).reshape(-1, 6)
    finite = np.isfinite(values).all(axis=1)
    times, values = (sample_stamps[finite] - stamps_ns[0]) / 1e9, values[finite]
    moments, least_s = (stamps_ns - stamps_ns[0]) / 1e9, settings.sfm.imu_span_s
    parameters, spans = gtsam.PreintegrationParams.MakeSharedU(0.0), []
    for start, end in enumerate(np.searchsorted(moments, moments + least_s)):
        if end == len(moments) or moments[end] - moments[start] > _LONGEST_SPAN * least_s:
            continue
        low, high = np.searchsorted(times, moments[[start, end]])
        edges = np.unique([moments[start], *times[low:high], moments[end]])
        if np.diff(edges).max() > settings.imu.max_gap_s:
            continue
        near, middles = slice(max(low - 1, 0), high + 1), (edges[:-1] + edges[1:]) / 2
        steps = np.column_stack([np.interp(middles, times[near], v) for v in values[near].T])
        integrated = gtsam.PreintegratedImuMeasurements(parameters)
        for step, duration in zip(steps, np.diff(edges), strict=True):
            integrated.integrateMeasurement(step[:3], step[3:], duration)
        spans.append(_Span(start, int(end), integrated))
    return spans


def _chains(spans: list[_Span]) -> list[tuple[_Span, _Span]]:
    """Each span with the one that starts at its end."""
    following = {span.start: span for span in spans}
    chains = [(span, following[span.end]) for span in spans if span.end in following]
    if len(chains) < _LEAST_CHAINS:
        raise MapError(_TOO_SHORT)
    return chains


def _fit_gyro_bias(
    spans: list[_Span], rotations: Array, settings: Settings
) -> tuple[Array, list[_Span]]:
    """The bias (3,), and the spans whose turn then agrees with the cameras."""
    seen = [rotations[span.start].T @ rotations[span.end] for span in spans]

    def errors(bias: Array) -> Array:
        felt = (span.motion(np.zeros(3), bias).attitude().matrix() for span in spans)
        residuals = np.concatenate([log_rotation(a.T @ b) for a, b in zip(felt, seen, strict=True)])
        return np.where(
            np.isfinite(residuals), residuals, np.pi
        )  # preintegration fails at a full turn

    fit = least_squares(errors, np.zeros(3), loss="soft_l1", f_scale=0.005, max_nfev=30)
    errors_deg = np.degrees(np.linalg.norm(fit.fun.reshape(-1, 3), axis=1))
    limit_deg = settings.sfm.max_gyro_error_deg
    if np.median(errors_deg) > limit_deg:
        raise MapError(
            f"the gyroscope and the cameras disagree by {np.median(errors_deg):.1f} degrees; "
            "`gmmloc check` on the recording looks for the cause"
        )
    return fit.x, list(compress(spans, errors_deg < 2 * limit_deg))


def _acceleration(chain: tuple[_Span, _Span], positions: Array) -> Array:
    """The second difference of positions (N, 3) over two spans in a row."""
    speeds = [(positions[s.end] - positions[s.start]) / s.integrated.deltaTij() for s in chain]
    return (speeds[1] - speeds[0]) * 2 / sum(span.integrated.deltaTij() for span in chain)


def _felt(
    chain: tuple[_Span, _Span], rotations: Array, accel_bias: Array, gyro_bias: Array
) -> Array:
    """What `_acceleration` of the body would be by the IMU, if there were no gravity."""
    first, second = (span.motion(accel_bias, gyro_bias) for span in chain)
    first_s, second_s = (span.integrated.deltaTij() for span in chain)
    change = rotations[chain[0].start] @ (first.velocity() - first.position() / first_s)
    change += rotations[chain[1].start] @ second.position() / second_s
    return change * 2 / (first_s + second_s)


def _fit_accelerations(
    seen: Array, felt: Array, by_bias: Array, has_scale: bool, overlap: float, gravity: float
) -> InertialFit:
    """Solve `scale * seen = felt + by_bias @ bias - gravity * up`, each row (3,) robustly.

    Rows share their samples with about `overlap` others, and count that much less.
    """
    mean = np.median(felt, axis=0)
    if abs(np.linalg.norm(mean) / gravity - 1) > _MAX_GRAVITY_ERROR:
        raise MapError(f"the accelerometer feels {np.linalg.norm(mean):.2f} m/s² of gravity")
    level = upright(mean).T

    def up(x: Array) -> Array:
        return level @ exp_rotation(np.append(x[:2], 0.0))[:, 2]

    def errors(x: Array) -> Array:
        return (
            felt + by_bias @ x[2:5] - gravity * up(x) - (1.0 if has_scale else x[5]) * seen
        ).ravel()

    def whitened(x: Array, noise: float) -> Array:
        return np.append(errors(x) / noise, x[2:5] / _ACCEL_BIAS_SIGMA * np.sqrt(overlap))

    x, noise = np.zeros(5 if has_scale else 6), _MAX_UNEXPLAINED
    for _ in range(3):
        fit = least_squares(whitened, x, loss="soft_l1", f_scale=2.0, args=(noise,))
        x, noise = fit.x, max(1.48 * np.median(abs(errors(fit.x))), _LEAST_NOISE)
    if noise > _MAX_UNEXPLAINED:
        raise MapError(f"the accelerometer and the cameras disagree by {noise:.1f} m/s²")
    information = fit.jac.T @ fit.jac + 1e-9 * np.eye(len(x))
    sigmas = np.sqrt(np.diag(np.linalg.inv(information)) * overlap)
    up_sigma_rad = float(sigmas[:2].mean())
    if has_scale:
        return InertialFit(up(x), 1.0, 0.0, up_sigma_rad)
    scale_sigma = float(sigmas[5] / x[5]) if x[5] > 0 else np.inf
    return InertialFit(up(x), float(x[5]), scale_sigma, up_sigma_rad)
