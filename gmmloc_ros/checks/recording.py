"""Checks a recording in one pass, decoding only a sample of its images."""

from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from gmmloc_ros.arrays import Array, Image
from gmmloc_ros.checks.calibration import describe_rig
from gmmloc_ros.checks.findings import Findings
from gmmloc_ros.checks.image_rotations import Turn, image_rotation
from gmmloc_ros.checks.imu import check_accelerometer, check_gyroscope
from gmmloc_ros.checks.stereo import check_stereo
from gmmloc_ros.checks.timing import Timing
from gmmloc_ros.geometry.camera import Camera
from gmmloc_ros.geometry.rig import Rig
from gmmloc_ros.io.recordings.recording import Recording, StoredFrame, locates_imu
from gmmloc_ros.messages import Frame, ImuSample
from gmmloc_ros.progress import Progress, silent

_TURNS, _BURST = 300, 10
_STEREO_PAIRS = 8
_MAX_TURN_NS = 250_000_000


@dataclass
class Survey:
    """What one pass gathers. `imu` has a row of gyro and accel for each of `imu_stamps_ns`."""

    image_stamps_ns: list[int] = field(default_factory=list)
    imu_stamps_ns: list[int] = field(default_factory=list)
    imu: list[Array] = field(default_factory=list)
    turns: list[Turn] = field(default_factory=list)
    pairs: list[tuple[Image, ...]] = field(default_factory=list)
    pair_count: int = 0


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
    if survey.imu:
        _check_imu(survey, rig, findings)
    else:
        findings.summary.append("IMU: none")
    if len(rig.cameras) > 1:
        check_stereo(survey.pairs, rig.cameras, findings)
    return findings


def take_survey(recording: Recording, progress: Progress = silent) -> Survey:
    """Turns are measured in short bursts spread over the recording, so that none takes long."""
    survey, previous = Survey(), None
    cycle = max(_BURST, _BURST * recording.frame_count // _TURNS)
    for event in recording.events():
        if isinstance(event, ImuSample):
            survey.imu_stamps_ns.append(event.stamp_ns)
            survey.imu.append(np.concatenate([event.gyro, event.accel]))
            continue
        index = len(survey.image_stamps_ns)
        survey.image_stamps_ns.append(event.stamp_ns)
        _sample_pair(event, index * _STEREO_PAIRS / recording.frame_count, survey)
        frame = event.decode() if recording.has_imu and index % cycle <= _BURST else None
        if previous and frame and (turn := _turn(previous, frame, recording.rig.cameras[0])):
            survey.turns.append(turn)
        previous = frame
        progress("Checking", index + 1, recording.frame_count)
    return survey


def _sample_pair(stored: StoredFrame, pairs_due: float, survey: Survey) -> None:
    if len(stored.names) > 1:
        survey.pair_count += 1
        frame = stored.decode() if len(survey.pairs) <= pairs_due else None
        if frame and len(frame.images) > 1:
            survey.pairs.append(frame.images)


def _turn(first: Frame, second: Frame, camera: Camera) -> Turn | None:
    step_ns = second.stamp_ns - first.stamp_ns
    if not 0 < step_ns <= _MAX_TURN_NS:
        return None
    vector = image_rotation(first.images[0], second.images[0], camera)
    return None if vector is None else Turn(first.stamp_ns, second.stamp_ns, vector / step_ns * 1e9)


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


def _check_imu(survey: Survey, rig: Rig, findings: Findings) -> None:
    stamps_ns, values = np.array(survey.imu_stamps_ns, np.int64), np.array(survey.imu)
    timing, is_finite = Timing.of(stamps_ns), (np.abs(values) < 1e9).all(axis=1)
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
    check_accelerometer(values[:, 3:], findings)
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
    check_gyroscope(survey.turns, stamps_ns, values[:, :3], rig, findings)
