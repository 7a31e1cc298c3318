"""What can be wrong with an IMU, by itself and against the images."""

import math
from collections.abc import Sequence

import numpy as np

from gmmloc_ros.arrays import Array
from gmmloc_ros.checks.findings import Findings
from gmmloc_ros.checks.gyro_fit import (
    MIN_TURNS,
    SEARCH_S,
    GyroFit,
    angle_between,
    fit_gyro,
    spread,
)
from gmmloc_ros.checks.image_rotations import Turn
from gmmloc_ros.geometry.rig import Rig

_GRAVITY = 9.81
_MIN_RATE_SPREAD = 0.05
_MAX_UNEXPLAINED = 0.6
_MAX_ANGLE_RAD = math.radians(3)
_MAX_OFFSET_S = 0.005
_MAX_SCALE_ERROR = 1.25
_SIGMAS = 4
_IN_DEGREES = "the gyroscope seems to be in degrees per second; it must be in radians per second"


def check_accelerometer(accel: Array, findings: Findings) -> None:
    norm = float(np.median(np.linalg.norm(accel, axis=1)))
    findings.facts["imu"]["median_acceleration"] = norm
    start = f"the accelerometer reads {norm:.2f} where gravity is {_GRAVITY}"
    if 0.8 < norm < 1.25:
        findings.add_problem("accel_in_g", f"{start}: it seems to be in g, and must be in m/s^2")
    elif not 0.8 < norm / _GRAVITY < 1.25:
        findings.add_problem("accel_scale", f"{start}: it must be in m/s^2, and include gravity")


def check_gyroscope(
    turns: Sequence[Turn], stamps_ns: Array, gyro: Array, rig: Rig, findings: Findings
) -> None:
    """Compare finite rates (N, 3) at increasing stamps with the first camera's turns."""
    if len(turns) < MIN_TURNS:
        reason = "too few images follow each other closely and show texture"
    elif spread(np.array([turn.rate for turn in turns])) < _MIN_RATE_SPREAD:
        reason = "the camera hardly turns; record it turning about all three axes"
    elif fit := fit_gyro(turns, stamps_ns, gyro, rig.time_shift_ns):
        _judge(fit, rig, findings)
        return
    else:
        reason = "too few images have IMU samples around them"
    findings.warnings.append(f"the gyroscope was not compared with the images: {reason}")
    if np.median(np.linalg.norm(gyro, axis=1)) > 2 * math.pi:
        findings.add_problem("gyro_in_degrees", _IN_DEGREES)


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
    error_s = fit.offset_s - rig.time_shift_ns / 1e9
    if abs(error_s) > max(_MAX_OFFSET_S, _SIGMAS * fit.offset_sigma_s):
        findings.add_problem(
            "time_offset",
            f"there is a time offset of {error_s * 1e3:+.0f} ms between camera and IMU beyond the "
            f"calibration's; set timeshift_cam_imu: {fit.offset_s:.4f}",
        )


def _judge_scale(scale: float, findings: Findings) -> None:
    if abs(math.log(scale / math.degrees(1))) < math.log(_MAX_SCALE_ERROR):
        findings.add_problem("gyro_in_degrees", _IN_DEGREES)
    elif abs(math.log(scale)) > math.log(_MAX_SCALE_ERROR):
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
