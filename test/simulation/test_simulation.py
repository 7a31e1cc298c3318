from dataclasses import replace

import cv2
import gtsam
import numpy as np
import pytest

from gmmloc_ros.geometry.poses import invert, make_pose, separation, transform
from gmmloc_ros.io.recordings.open import open_recording
from gmmloc_ros.io.recordings.recording import StoredFrame
from gmmloc_ros.io.trajectories.files import read_trajectory
from gmmloc_ros.messages import ImuSample
from gmmloc_ros.simulation.files import write_euroc
from gmmloc_ros.simulation.flight import AT_REST, MAPPING_FLIGHT, QUERY_FLIGHT, Flight
from gmmloc_ros.simulation.recording import START_NS, SimulatedRecording
from gmmloc_ros.simulation.renderer import render
from gmmloc_ros.simulation.room import make_room
from gmmloc_ros.simulation.sensors import make_rig

CAMERA = make_rig().cameras[0]


def view(room, heading_deg=0.0, time_s=0.0):
    pose = SimulatedRecording(room, replace(AT_REST, heading_deg=heading_deg)).pose(START_NS)
    return render(room, CAMERA, pose @ CAMERA.body_from_camera, time_s)


def correlation(first, second):
    return np.corrcoef(first.ravel(), second.ravel())[0, 1]


@pytest.mark.parametrize("model", ["radtan", "rational", "equidistant"])
def test_corners_move_between_images_as_the_poses_and_ranges_say(room, model):
    recording = SimulatedRecording(room, rig=make_rig(model=model))
    camera, stamps = recording.rig.cameras[0], recording.stamps_ns[:2].tolist()
    poses = [recording.pose(stamp) @ camera.body_from_camera for stamp in stamps]
    first, second = (recording.frame(stamp).images[0] for stamp in stamps)
    corners = cv2.goodFeaturesToTrack(first, 300, 0.05, 8)[:, 0]
    ranges = render(room, camera, poses[0])[1][tuple(corners.astype(int).T[::-1])]
    points = transform(invert(poses[1]) @ poses[0], camera.unproject(corners) * ranges[:, None])
    followed = cv2.calcOpticalFlowPyrLK(first, second, corners, None)[0]
    assert len(corners) == 300
    assert np.median(np.linalg.norm(followed - corners, axis=1)) > 3
    assert np.nanmedian(np.linalg.norm(camera.project(points) - followed, axis=1)) < 0.15


def test_the_scan_lies_on_what_the_camera_sees():
    from scipy.spatial import KDTree

    room = make_room(3, origin=(12, -6, 1))
    pose = SimulatedRecording(room).pose(START_NS) @ CAMERA.body_from_camera
    pixels = np.random.default_rng(0).integers(0, (CAMERA.width, CAMERA.height), (500, 2))
    ranges = render(room, CAMERA, pose)[1][pixels[:, 1], pixels[:, 0]]
    seen = transform(pose, CAMERA.unproject(pixels) * ranges[:, None])
    assert KDTree(room.scan()).query(seen)[0].max() < 0.06


def test_integrating_the_perfect_imu_follows_the_flight():
    step = 0.001
    before, start, after, end = QUERY_FLIGHT.poses(np.array([11 - step, 11, 11 + step, 13]))
    integrator = gtsam.PreintegratedImuMeasurements(gtsam.PreintegrationParams.MakeSharedU(9.81))
    for gyro, accel in zip(*QUERY_FLIGHT.inertial(11 + step * np.arange(0.5, 2000)), strict=True):
        integrator.integrateMeasurement(accel, gyro, step)
    state = gtsam.NavState(gtsam.Pose3(start), (after - before)[:3, 3] / (2 * step))
    reached = integrator.predict(state, gtsam.imuBias.ConstantBias())
    metres, radians = separation(make_pose(reached.attitude().matrix(), reached.position()), end)
    assert metres < 0.01 and radians < 0.001


def test_the_imu_at_rest_has_a_bias_and_the_calibrations_noise(room):
    recording = SimulatedRecording(room, AT_REST)
    gyro = np.array([sample.gyro for sample in recording.imu_samples()])
    assert np.linalg.norm(gyro.mean(axis=0)) > 0.01
    assert gyro.std(axis=0) == pytest.approx(recording.rig.imu_noise.gyro_noise * 200**0.5, rel=0.1)


@pytest.mark.parametrize("shift_ns", [0, 150_000_000, -150_000_000])
def test_each_frame_follows_the_first_imu_sample_that_reaches_it(room, shift_ns):
    rig = replace(make_rig(), time_shift_ns=shift_ns)
    events = list(SimulatedRecording(room, rig=rig, duration_s=1).events())
    frames = [i for i, event in enumerate(events) if isinstance(event, StoredFrame)]
    assert len(frames) == 20
    for i in frames:
        assert isinstance(events[i - 1], ImuSample)
        assert events[i - 2].stamp_ns < events[i].stamp_ns + shift_ns <= events[i - 1].stamp_ns


@pytest.mark.parametrize("seed", range(4))
def test_flights_keep_clear_of_the_furniture(seed):
    boxes, times = make_room(seed).boxes[1:], np.arange(0, 16, 0.05)
    for flight in (MAPPING_FLIGHT, QUERY_FLIGHT, Flight(seed + 5)):
        points = flight.poses(times)[:, None, :3, 3]
        assert np.linalg.norm(points - points.clip(boxes[:, 0], boxes[:, 1]), axis=2).min() > 0.5


def test_only_twin_walls_look_alike(room):
    twins = make_room(twin_walls=True)
    assert correlation(view(twins)[0][:80], view(twins, 180)[0][:80]) > 0.7
    assert correlation(view(room)[0][:80], view(room, 180)[0][:80]) < 0.2
    assert correlation(view(room)[0], view(make_room(1))[0]) < 0.2


def test_a_moved_box_and_a_moving_object_change_much_of_the_view(room):
    ranges, busy = view(room)[1], room.with_moving_object()
    assert np.mean(view(room.with_box_moved())[1] < ranges - 0.3) > 0.1
    assert np.mean(view(busy, time_s=0)[1] < ranges) < 0.15
    assert np.mean(view(busy, time_s=1.5)[1] < ranges) > 0.35


@pytest.mark.parametrize("model", ["radtan", "rational", "equidistant"])
def test_a_written_folder_reads_back_with_later_laps_reusing_the_images(room, tmp_path, model):
    rig = make_rig(stereo=True, model=model, width=96, height=64)
    laps = SimulatedRecording(room, Flight(period_s=1.0), rig, duration_s=2, rate_hz=2)
    read = open_recording(write_euroc([laps, replace(laps, start_s=5)], tmp_path, with_truth=True))
    frames = [event for event in read.events() if isinstance(event, StoredFrame)]
    assert [c.to_dict()["distortion"] for c in read.rig.cameras] == [
        list(rig.cameras[0].distortion)
    ] * 2
    assert read.rig.cameras[1].model == model and read.has_imu
    assert len(frames) == 8 and len(list(tmp_path.glob("mav0/cam1/data/*"))) == 4
    last = frames[-1]
    assert np.allclose(read_trajectory(read.truth_path).at(last.stamp_ns), laps.pose(last.stamp_ns))
    assert correlation(last.decode().images[1], laps.frame(last.stamp_ns).images[1]) > 0.99
