"""Each fault of a set-up is put into a clean flight, and must be the only one reported."""

from dataclasses import replace
from functools import partial
from types import SimpleNamespace

import cv2
import numpy as np
import pytest

from gmmloc_ros.checks import recording as checks
from gmmloc_ros.checks.distortion import check_distortion
from gmmloc_ros.checks.findings import Findings
from gmmloc_ros.checks.stereo import check_stereo
from gmmloc_ros.checks.survey import take_survey
from gmmloc_ros.geometry.poses import exp_rotation, invert, make_pose
from gmmloc_ros.io.recordings.open import open_recording
from gmmloc_ros.messages import Frame
from gmmloc_ros.simulation.flight import AT_REST
from gmmloc_ros.simulation.recording import SimulatedRecording
from gmmloc_ros.simulation.sensors import make_rig


@pytest.fixture(scope="module", params=["real", "simulated fisheye"])
def flight(request):
    """A recording and its survey. The rates seen in images do not depend on what is changed."""
    if request.param == "real":
        recording = open_recording(request.getfixturevalue("shared") / "data/euroc/MH_05_query")
    else:
        rig = make_rig(model="equidistant")
        recording = SimulatedRecording(request.getfixturevalue("room"), rig=rig, duration_s=4)
    return recording, take_survey(recording)


def diagnose(flight, *, gyro=1.0, accel=1.0, late_s=0.0, ppm=0, shift_s=0.0, mount=None, **changes):
    recording, survey = flight
    camera = recording.rig.cameras[0]
    camera = replace(camera, body_from_camera=(mount or np.copy)(camera.body_from_camera))
    rig = replace(recording.rig, cameras=(camera,), time_shift_ns=round(shift_s * 1e9))
    factors = np.r_[np.ones(3) * gyro, np.ones(3) * accel]
    tracks = survey.tracks if np.min(accel) < 0 else []  # they are slow to judge
    survey = replace(survey, **{"tracks": tracks} | changes)
    stamps_ns = np.array(survey.imu_stamps_ns) + round(late_s * 1e9)
    stamps_ns = (stamps_ns + (stamps_ns - stamps_ns[0]) * ppm // 10**6).tolist()
    survey = replace(survey, imu=list(survey.imu * factors), imu_stamps_ns=stamps_ns)
    return checks.judge_survey(survey, rig)


def codes(findings):
    return [problem.code for problem in findings.problems]


def turned(degrees):
    turn = make_pose(exp_rotation(np.radians([degrees, 0, 0])), np.zeros(3))
    return lambda mount: mount @ turn


def test_a_clean_flight_raises_no_alarm(flight):
    findings = diagnose(flight, tracks=flight[1].tracks)
    assert findings.facts["accel_fit"]["agreement"] > 0.8
    assert (findings.problems, findings.warnings) == ([], [])
    assert findings.facts["gyro_fit"]["rotation_error_deg"] < 1
    assert findings.facts["images"]["rate_hz"] == pytest.approx(20, abs=0.01)
    assert findings.facts["imu"]["rate_hz"] == pytest.approx(200, abs=0.1)


def test_short_stretches_raise_no_alarm(flight):
    rates = flight[1].rates
    for start in range(0, len(rates) - 35, 70):
        assert codes(diagnose(flight, rates=rates[start : start + 35])) == []


@pytest.mark.parametrize(
    ("fault", "code"),
    [
        ({"mount": invert}, "extrinsic_inverted"),
        ({"mount": turned(90)}, "extrinsic_wrong"),
        ({"mount": turned(6)}, "extrinsic_wrong"),
        ({"gyro": 180 / np.pi}, "gyro_in_degrees"),
        ({"gyro": 2.0}, "gyro_scale"),
        ({"gyro": [1, -1, 1]}, "gyro_mirrored"),
        ({"gyro": 0.0}, "gyro_disagrees"),
        ({"accel": 1 / 9.81}, "accel_in_g"),
        ({"accel": 1000 / 9.81}, "accel_scale"),
        ({"accel": -1}, "accel_negated"),
        ({"accel": [-1, 1, 1]}, "accel_axes"),
        ({"ppm": 5000}, "clock_drift"),
        ({"late_s": 3600.0}, "different_clocks"),
    ],
)
def test_a_fault_is_named(flight, fault, code):
    assert codes(diagnose(flight, **fault)) == [code]


@pytest.mark.parametrize("late_s", [-0.15, 0.012, 0.4])
def test_a_time_offset_is_estimated_and_the_estimate_cures_it(flight, late_s):
    findings = diagnose(flight, late_s=late_s)
    estimate_s = findings.facts["gyro_fit"]["time_offset_s"]
    assert codes(findings) == ["time_offset"]
    assert estimate_s == pytest.approx(late_s, abs=0.003)
    assert f"timeshift_cam_imu: {estimate_s:.4f}" in findings.problems[0].message
    assert codes(diagnose(flight, late_s=late_s, shift_s=estimate_s)) == []


def test_faults_are_told_apart_when_they_come_together(flight):
    findings = diagnose(flight, mount=invert, gyro=180 / np.pi, accel=1 / 9.81, late_s=-0.05)
    assert codes(findings) == ["accel_in_g", "gyro_in_degrees", "extrinsic_inverted", "time_offset"]


def test_holes_and_nans_are_counted_and_mislead_nothing(flight):
    stamps_ns, imu = flight[1].imu_stamps_ns, np.array(flight[1].imu)
    imu[100:105] = np.nan
    kept = [*range(400), 399, *range(460, len(imu))]
    findings = diagnose(flight, imu=imu[kept], imu_stamps_ns=[stamps_ns[i] for i in kept])
    counts = findings.facts["imu"]
    assert (counts["gaps"], counts["repeats"], counts["not_finite"]) == (1, 1, 5)
    assert counts["longest_gap_s"] == pytest.approx(0.305, abs=0.001)
    assert codes(findings) == []


def test_vibration_is_named_and_no_unit_is_blamed(flight):
    imu = np.array(flight[1].imu)
    imu += np.random.default_rng(0).normal(size=imu.shape) * np.repeat([0.2, 7.0], 3)
    findings = diagnose(flight, imu=imu)
    assert codes(findings) == []
    assert "strong vibration" in findings.warnings[0]


def test_an_imu_stamped_in_bursts_keeps_its_true_rate(flight):
    stamps_ns = flight[1].imu_stamps_ns
    bursts_ns = [stamps_ns[i - i % 8] + 20_000 * (i % 8) for i in range(len(stamps_ns))]
    findings = diagnose(flight, imu_stamps_ns=bursts_ns)
    assert codes(findings) == ["imu_bursts"]
    assert findings.facts["imu"]["rate_hz"] == pytest.approx(200, rel=0.02)


def filmed(recording, change):
    """The recording, with `change(stamp_ns, image)` for each image."""

    def decode(stored):
        return Frame(stored.stamp_ns, (change(stored.stamp_ns, stored.decode().images[0]),))

    def events():
        for event in recording.events():
            yield (
                replace(event, decode=partial(decode, event)) if hasattr(event, "names") else event
            )

    return SimpleNamespace(rig=recording.rig, frame_count=recording.frame_count, events=events)


def test_guards_and_a_frozen_camera_are_named_and_mislead_nothing(room):
    recording = SimulatedRecording(room, duration_s=6)
    stamps_ns, (camera,) = recording.stamps_ns, recording.rig.cameras
    held = recording.frame(int(stamps_ns[100])).images[0]
    guards = np.zeros((camera.height, camera.width), np.uint8)
    for x in range(0, camera.width, camera.width // 12):
        cv2.line(guards, (camera.width // 2, camera.height), (x, camera.height * 2 // 3), 1, 5)

    def change(stamp_ns, image):
        return np.where(guards, np.uint8(20), held if stamp_ns > stamps_ns[100] else image)

    findings = checks.judge_survey(take_survey(filmed(recording, change)), recording.rig)
    assert codes(findings) == ["camera_frozen"]
    assert "propeller guards" in findings.warnings[0]
    assert findings.facts["gyro_fit"]["rotation_error_deg"] < 1


def test_rectified_images_are_told_from_raw_ones(shared):
    recording = open_recording(shared / "data/euroc/MH_05_query")
    (raw,) = recording.rig.cameras
    plain = replace(raw, intrinsics=(370, 420, 365, 250), distortion=(0, 0, 0, 0))
    pixels = np.mgrid[: raw.height, : raw.width][::-1].reshape(2, -1).T
    sources = raw.project(plain.unproject(pixels)).reshape(raw.height, raw.width, 2).astype("f")
    survey = take_survey(filmed(recording, lambda _, image: cv2.remap(image, sources, None, 1)))
    assert codes(checks.judge_survey(survey, recording.rig)) == ["images_rectified"]
    assert check_distortion(survey.tracks, plain, Findings("recording"))


def test_raw_images_are_told_from_rectified_ones(flight):
    camera = replace(flight[0].rig.cameras[0], model="radtan", distortion=(0, 0, 0, 0))
    check_distortion(flight[1].tracks, camera, findings := Findings("recording"))
    assert codes(findings) == ["images_distorted"]


def test_a_camera_at_rest_is_not_judged(room):
    findings = checks.check_recording(SimulatedRecording(room, AT_REST, duration_s=2))
    assert codes(findings) == []
    assert "hardly turns" in findings.warnings[0]


@pytest.mark.parametrize("source", ["real", "simulated"])
def test_swapped_cameras_are_told_from_a_wrong_stereo_calibration(request, source):
    if source == "real":
        stills = request.getfixturevalue("shared") / "data/euroc/V1_01_stills_query"
        recording = open_recording(stills)
    else:
        room = request.getfixturevalue("room")
        recording = SimulatedRecording(room, rig=make_rig(stereo=True), rate_hz=1, has_imu=False)
    pairs, cameras = take_survey(recording).pairs, recording.rig.cameras
    inverted = [replace(each, body_from_camera=invert(each.body_from_camera)) for each in cameras]
    for images, calibrated, expected in [
        (pairs, cameras, []),
        ([pair[::-1] for pair in pairs], cameras, ["cameras_swapped"]),
        (pairs, inverted, ["stereo_wrong"]),
    ]:
        check_stereo(images, calibrated, findings := Findings("recording"))
        assert (codes(findings), findings.warnings) == (expected, [])
