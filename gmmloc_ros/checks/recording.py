"""Judges a recording by its survey."""

from dataclasses import asdict
from typing import Any

import numpy as np

from gmmloc_ros.checks.accelerometer import ImuSeries, check_axes, check_unit
from gmmloc_ros.checks.calibration import describe_rig
from gmmloc_ros.checks.distortion import check_distortion
from gmmloc_ros.checks.findings import Findings
from gmmloc_ros.checks.gyroscope import check_gyroscope
from gmmloc_ros.checks.stereo import check_stereo
from gmmloc_ros.checks.survey import Survey, take_survey
from gmmloc_ros.checks.timing import Timing
from gmmloc_ros.geometry.rig import Rig
from gmmloc_ros.io.recordings.recording import Recording, locates_imu
from gmmloc_ros.progress import Progress, silent

_NOTICEABLE_SHARE = 0.01
_RESTING_RATE = 0.03  # rad/s


def check_recording(recording: Recording, progress: Progress = silent) -> Findings:
    findings = judge_survey(take_survey(recording, progress), recording.rig)
    findings.summary[:0] = _describe_sources(recording, findings.facts)
    return findings


def judge_survey(survey: Survey, rig: Rig) -> Findings:
    findings = Findings("recording")
    describe_rig(rig, findings)
    images = Timing.of(np.array(survey.image_stamps_ns, np.int64))
    findings.facts |= {"images": asdict(images) | {"stereo_pairs": survey.pair_count}, "imu": None}
    pairs = f", {survey.pair_count} of them stereo pairs" if len(rig.cameras) > 1 else ""
    findings.summary.append(f"Images: {images}{pairs}")
    _check_view(survey, findings)
    lens_fits = check_distortion(survey.tracks, rig.cameras[0], findings)
    if survey.imu:
        _check_imu(survey, rig, lens_fits, findings)
    else:
        findings.summary.append("IMU: none")
    if len(rig.cameras) > 1:
        check_stereo(survey.pairs, rig.cameras, findings)
    return findings


def _check_view(survey: Survey, findings: Findings) -> None:
    frozen_s = [(end_ns - start_ns) / 1e9 for start_ns, end_ns in survey.frozen_ns]
    findings.facts["images"] |= {"frozen_s": sum(frozen_s), "fixed_share": survey.fixed_share}
    if frozen_s and _is_at_rest(survey):
        findings.warnings.append(
            f"the image is frozen for {sum(frozen_s):.1f} s while the vehicle does not turn, as "
            "only a simulated camera's should be"
        )
    elif frozen_s:
        after_s = (survey.frozen_ns[0][0] - survey.image_stamps_ns[0]) / 1e9
        findings.add_problem(
            "camera_frozen",
            f"the camera is frozen: it repeats one image for {sum(frozen_s):.1f} s "
            f"in all, first {after_s:.1f} s into the recording; check its driver and cable",
        )
    if survey.fixed_share > _NOTICEABLE_SHARE:
        findings.warnings.append(
            f"{survey.fixed_share:.0%} of the view is fixed to the camera, as propeller guards or "
            "a projector's dots are; it was left out of this check"
        )


def _is_at_rest(survey: Survey) -> bool:
    """Whether a gyroscope says so of all the frozen spans."""
    edges_ns = np.sort(np.ravel(survey.frozen_ns))
    is_inside = np.searchsorted(edges_ns, survey.imu_stamps_ns) % 2 == 1
    rates = np.linalg.norm(np.reshape(survey.imu, (-1, 6))[is_inside, :3], axis=1)
    return bool(len(rates) and np.median(rates) < _RESTING_RATE)


def _describe_sources(recording: Recording, facts: dict[str, Any]) -> list[str]:
    truth = recording.truth_path
    facts["truth"] = str(truth) if truth else None
    lines = [f"Recording: {recording.path}", f"Ground truth: {truth or 'none'}"]
    if calibration := getattr(recording, "calibration", None):
        facts["calibration"] = calibration.source
        lines.append(f"Calibration: {calibration.form}, from {calibration.source}")
    if cameras := getattr(recording, "camera_topics", None):
        imu = getattr(recording, "imu_topic", None)
        facts["topics"] = {"cameras": cameras, "imu": imu}
        lines.append(f"Topics: {', '.join([*cameras, *getattr(recording, 'imu_topics', ())])}")
    if layout := getattr(recording, "imu_layout", ""):
        facts["imu_layout"] = layout
        lines.append(f"IMU read as: {layout}")
    facts["locates_imu"] = locates_imu(recording)
    lines.append(f"Poses will be the {'IMU' if facts['locates_imu'] else 'camera'}'s")
    return lines


def _check_imu(survey: Survey, rig: Rig, lens_fits: bool, findings: Findings) -> None:
    stamps_ns = np.array(survey.imu_stamps_ns, np.int64)
    values = np.array(survey.imu)
    timing = Timing.of(stamps_ns)
    is_finite = (np.abs(values) < 1e9).all(axis=1)
    unusable = int((~is_finite).sum())
    findings.facts["imu"] = asdict(timing) | {"not_finite": unusable}
    findings.summary.append(f"IMU: {timing}" + (f", {unusable} not finite" if unusable else ""))
    stamps_ns, first = np.unique(stamps_ns[is_finite], return_index=True)
    values = values[is_finite][first]
    if len(values) < 2:
        findings.add_problem(
            "imu_unusable", "the IMU has no two finite samples at different stamps"
        )
        return
    imu = ImuSeries(stamps_ns, gyro=values[:, :3], accel=values[:, 3:])
    check_unit(imu, findings)
    images_ns = np.array(survey.image_stamps_ns, np.int64) + rig.time_shift_ns
    covered = (images_ns >= stamps_ns[0]) & (images_ns <= stamps_ns[-1])
    if len(images_ns) and not covered.any():
        findings.add_problem(
            "different_clocks",
            f"camera and IMU are on different clocks: the IMU starts "
            f"{(int(stamps_ns[0]) - int(images_ns[0])) / 1e9:+.3f} s from the first image",
        )
        return
    if len(images_ns) and covered.mean() < 0.9:
        findings.warnings.append(f"the IMU covers only {covered.mean():.0%} of the images")
    if timing.in_bursts:  # against such stamps the images would only blame something else
        findings.add_problem(
            "imu_bursts",
            f"the IMU's {timing.rate_hz:.0f} samples a second are stamped in bursts, as they "
            "arrive; have the driver stamp each with the time of its measurement",
        )
    elif not lens_fits:
        findings.warnings.append("the IMU was not compared with the images: the lens is wrong")
    elif fit := check_gyroscope(survey.rates, imu, rig, findings):
        check_axes(survey.tracks, imu, fit, rig.cameras[0], findings)
