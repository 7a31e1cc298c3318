"""What can be wrong with a gyroscope, by itself and against the images."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from gmmloc_ros.arrays import Array
from gmmloc_ros.checks.accelerometer import ImuSeries, vibration
from gmmloc_ros.checks.findings import Findings
from gmmloc_ros.checks.gyro_fit import (
    MIN_RATES,
    SEARCH_S,
    GyroFit,
    angle_between,
    fit_gyro,
    spread,
)
from gmmloc_ros.checks.image_motion import CameraRate
from gmmloc_ros.geometry.rig import Rig

_MAX_NOISE_SHARE = 0.25
_MAX_JOINED = 8
_OVERLAP_FACTOR = 2.5  # joined rates share their noise, and so count for fewer
_MIN_RATE_SPREAD = 0.05
_MAX_UNEXPLAINED = 0.6
_MAX_ANGLE_RAD = math.radians(3)
_MAX_OFFSET_S = 0.005
_MAX_SCALE_ERROR = 1.25
_SIGMAS, _DRIFT_SIGMAS = 4, 5
_IN_DEGREES = "the gyroscope seems to be in degrees per second; it must be in radians per second"


def check_gyroscope(
    rates: Sequence[CameraRate], imu: ImuSeries, rig: Rig, findings: Findings
) -> GyroFit | None:
    """Compare it with the first camera's rates. The fit, if it explains them by a rotation."""
    if len(rates) < MIN_RATES:
        reason = "too few images follow each other closely and show texture"
    elif (seen := spread(np.array([each.rate for each in rates]))) < _MIN_RATE_SPREAD:
        reason = "the camera hardly turns; record it turning about all three axes"
        if spread(imu.means(imu.gyro)) > max(_MIN_RATE_SPREAD, 3 * seen):
            reason = (
                "it reports turns that they do not show; something fixed to the camera may fill "
                "the view, the camera may be on a gimbal, or the unit may not be rad/s"
            )
    elif (fit := _fit(rates, imu, rig)) is None:
        reason = "too few images have IMU samples around them"
    elif (
        fit.unexplained > _MAX_UNEXPLAINED
        and _rate_noise(rates, imu) > spread(imu.means(imu.gyro)) / 2
    ):
        reason = "its vibration hides the turns"
    else:
        _judge(fit, rig, findings)
        is_rotation = np.linalg.det(fit.imu_from_camera) > 0 and _is_near(fit.scale, 1)
        return fit if fit.unexplained <= _MAX_UNEXPLAINED and is_rotation else None
    findings.warnings.append(f"the gyroscope was not compared with the images: {reason}")
    if np.median(np.linalg.norm(imu.means(imu.gyro), axis=1)) > 2 * math.pi:
        findings.add_problem("gyro_in_degrees", _IN_DEGREES)
    return None


def _fit(rates: Sequence[CameraRate], imu: ImuSeries, rig: Rig) -> GyroFit | None:
    """Vibration gives the misfit false minima in time, which leaving out parts does not reveal.

    Over N rates, the noise moves the misfit by about sqrt(N) noise^2, and an error in time by
    N (angular acceleration * error)^2. Where the two meet bounds the sigmas from below.
    """
    averaged = _averaged(rates, imu)
    fit = fit_gyro(averaged, imu.stamps_ns, imu.gyro, rig.time_shift_ns)
    changes = [
        np.linalg.norm(second.rate - first.rate) / (second.end_ns - first.end_ns) * 1e9
        for first, second in pairwise(averaged)
        if second.start_ns <= first.end_ns < second.end_ns
    ]
    if fit is None or not changes:
        return fit
    acceleration = fit.scale * math.sqrt(np.mean(np.square(changes))) + 1e-9  # in the gyro's unit
    least_s = _rate_noise(averaged, imu) / acceleration / len(averaged) ** 0.25 / 2
    least_s *= 1 if averaged is rates else _OVERLAP_FACTOR
    return replace(
        fit,
        offset_sigma_s=max(fit.offset_sigma_s, least_s),
        drift_sigma_s=max(fit.drift_sigma_s, least_s),
    )


def _rate_noise(rates: Sequence[CameraRate], imu: ImuSeries) -> float:
    """What is left of the gyroscope's vibration in its mean over the span of one rate."""
    span_ns = np.median([each.end_ns - each.start_ns for each in rates])
    return vibration(imu.gyro) / math.sqrt(max(span_ns / np.median(np.diff(imu.stamps_ns)), 1))


def _averaged(rates: Sequence[CameraRate], imu: ImuSeries) -> Sequence[CameraRate]:
    """Over longer spans if the gyroscope shakes, since its noise would pass for a larger scale."""
    noise_share = _rate_noise(rates, imu) / (spread(imu.means(imu.gyro)) + 1e-12)
    count = min(math.ceil((noise_share / _MAX_NOISE_SHARE) ** 2), _MAX_JOINED)
    runs = (rates[start : start + count] for start in range(len(rates) - count + 1) if count > 1)
    joined = [
        CameraRate(run[0].start_ns, run[-1].end_ns, np.mean([each.rate for each in run], axis=0))
        for run in runs
        if all(first.end_ns == second.start_ns for first, second in pairwise(run))
    ]
    return joined if len(joined) >= MIN_RATES else rates


def _judge(fit: GyroFit, rig: Rig, findings: Findings) -> None:
    if fit.unexplained > _MAX_UNEXPLAINED:
        findings.add_problem(
            "gyro_disagrees",
            f"the gyroscope matches the images at no rotation and no time offset within "
            f"{SEARCH_S:g} s; check the intrinsics, and that both share a vehicle and a clock",
        )
        return
    is_mirrored = np.linalg.det(fit.imu_from_camera) < 0
    angle = angle_between(fit.imu_from_camera, rig.cameras[0].body_from_camera[:3, :3])
    findings.facts["gyro_fit"] = {
        "imu_from_camera": fit.imu_from_camera.tolist(),
        "rotation_error_deg": math.degrees(angle),
        "rotation_sigma_deg": math.degrees(fit.rotation_sigma_rad),
        "time_offset_s": fit.offset_s,
        "time_offset_sigma_s": fit.offset_sigma_s,
        "drift_s": fit.drift_s,
        "drift_sigma_s": fit.drift_sigma_s,
        "scale": fit.scale,
        "unexplained": fit.unexplained,
    }
    findings.summary.append(
        f"Gyroscope against images: {math.degrees(angle):.1f} "
        f"+/- {math.degrees(fit.rotation_sigma_rad):.1f} degrees from the calibration, "
        f"t_imu - t_cam = {fit.offset_s * 1e3:+.1f} +/- {fit.offset_sigma_s * 1e3:.1f} ms, "
        f"scale {fit.scale:.2f}"
    )
    _judge_scale(fit.scale, findings)
    if is_mirrored:
        message = "the gyroscope's axes are left-handed: one is negated, or two are exchanged"
        findings.add_problem("gyro_mirrored", message)
    else:
        _judge_rotation(fit, rig.cameras[0].body_from_camera[:3, :3], findings)
    _judge_clock(fit, rig, findings)


def _judge_clock(fit: GyroFit, rig: Rig, findings: Findings) -> None:
    if abs(fit.drift_s) > max(_MAX_OFFSET_S, _DRIFT_SIGMAS * fit.drift_sigma_s):
        findings.add_problem(
            "clock_drift",
            f"the IMU's clock drifts from the camera's by {fit.drift_s * 1e3:+.0f} ms in "
            f"{fit.span_s:.0f} s ({fit.drift_s / fit.span_s * 1e6:+.0f} ppm); stamp both from one "
            "clock",
        )
        return
    error_s = fit.offset_s - rig.time_shift_ns / 1e9
    if abs(error_s) > max(_MAX_OFFSET_S, _SIGMAS * fit.offset_sigma_s):
        findings.add_problem(
            "time_offset",
            f"there is a time offset of {error_s * 1e3:+.0f} ms between camera and IMU beyond the "
            f"calibration's; set timeshift_cam_imu: {fit.offset_s:.4f}",
        )


def _is_near(scale: float, expected: float) -> bool:
    return expected / _MAX_SCALE_ERROR < scale < expected * _MAX_SCALE_ERROR


def _judge_scale(scale: float, findings: Findings) -> None:
    if _is_near(scale, math.degrees(1)):
        findings.add_problem("gyro_in_degrees", _IN_DEGREES)
    elif not _is_near(scale, 1):
        findings.add_problem(
            "gyro_scale",
            f"the gyroscope turns {scale:.3g} times as fast as the images; check its unit "
            "(rad/s) and the focal length",
        )


def _judge_rotation(fit: GyroFit, calibrated: Array, findings: Findings) -> None:
    tolerance = max(_MAX_ANGLE_RAD, _SIGMAS * fit.rotation_sigma_rad)
    angle = angle_between(fit.imu_from_camera, calibrated)
    if angle <= tolerance:
        if tolerance > 5 * _MAX_ANGLE_RAD:
            findings.warnings.append(
                "the camera's mounting is only roughly checked; record it turning about all axes"
            )
    elif angle_between(fit.imu_from_camera, calibrated.T) <= min(tolerance, angle / 2):
        findings.add_problem(
            "extrinsic_inverted",
            "the camera-IMU extrinsic is inverted; T_BS and T_imu_cam take camera coordinates to "
            "the IMU's, and T_cam_imu is their inverse",
        )
    else:
        rows = np.round(fit.imu_from_camera, 3).tolist()
        findings.add_problem(
            "extrinsic_wrong",
            f"the camera-IMU extrinsic is wrong by {math.degrees(angle):.0f} degrees; the "
            f"recording gives about {rows} for the rotation of T_imu_cam",
        )
