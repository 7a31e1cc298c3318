"""Describes a rig, and what is implausible in it."""

import math
from dataclasses import asdict

import numpy as np

from gmmloc_ros.arrays import Array
from gmmloc_ros.checks.findings import Findings
from gmmloc_ros.geometry.camera import Camera
from gmmloc_ros.geometry.rig import ImuNoise, Rig
from gmmloc_ros.io.calibrations.rigs import Calibration

_MAX_LEVER_M = 3.0
_MAX_OFF_CENTRE = 0.15


def check_calibration(calibration: Calibration) -> Findings:
    facts = {"format": calibration.form, "locates_imu": calibration.locates_imu}
    findings = Findings("calibration", facts)
    findings.summary.append(f"Calibration: {calibration.form}, from {calibration.source}")
    describe_rig(calibration.rig, findings)
    if not calibration.rig.cameras:
        findings.summary.append("No camera: keep this file beside the camchain")
    elif not calibration.locates_imu:
        findings.warnings.append(
            "this does not say where the IMU is; without a static transform it is not used"
        )
    return findings


def describe_rig(rig: Rig, findings: Findings) -> None:
    findings.facts |= rig.to_dict()
    for index, camera in enumerate(rig.cameras):
        fx, fy, cx, cy = camera.intrinsics
        position, axis = (_listed(camera.body_from_camera[:3, column]) for column in (3, 2))
        findings.summary.append(
            f"Camera {index}: {camera.model}, {camera.width}x{camera.height}, focal length "
            f"{fx:.1f} {fy:.1f}, centre {cx:.1f} {cy:.1f}, at {position} m looking along {axis}"
        )
        findings.warnings += [f"camera {index}: {doubt}" for doubt in _doubts(camera)]
    if len(rig.cameras) > 1:
        baseline_m = math.dist(*(camera.body_from_camera[:3, 3] for camera in rig.cameras[:2]))
        findings.summary.append(f"Baseline: {baseline_m * 100:.1f} cm")
        if baseline_m < 1e-3:
            findings.add_problem("no_baseline", "both cameras have the same position")
    noise = ", ".join(f"{name} {value:g}" for name, value in asdict(rig.imu_noise).items())
    origin = " (defaults)" if rig.imu_noise == ImuNoise() else ""
    findings.summary.append(f"IMU noise: {noise}{origin}")
    findings.summary.append(f"Time shift: t_imu = t_cam {rig.time_shift_ns / 1e6:+.1f} ms")
    if not np.array_equal(rig.body_from_base, np.eye(4)):
        findings.summary.append(f"base_link: at {_listed(rig.body_from_base[:3, 3])} m")


def _doubts(camera: Camera) -> list[str]:
    doubts = []
    cx, cy = camera.intrinsics[2:]
    if max(abs(cx / camera.width - 0.5), abs(cy / camera.height - 0.5)) > _MAX_OFF_CENTRE:
        doubts.append(
            f"the principal point {cx:.0f} {cy:.0f} is far from the middle of "
            f"{camera.width}x{camera.height}; is that the calibrated size, width first?"
        )
    if (lever_m := math.hypot(*camera.body_from_camera[:3, 3])) > _MAX_LEVER_M:
        doubts.append(f"it is {lever_m:.0f} m from the IMU; is the translation in metres?")
    return doubts


def _listed(vector: Array) -> str:
    return "(" + ", ".join(f"{value:.3f}" for value in vector) + ")"
