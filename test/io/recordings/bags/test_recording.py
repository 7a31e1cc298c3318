import numpy as np
import pytest

from gmmloc_ros.config.inputs import InputSettings
from gmmloc_ros.errors import InputError
from gmmloc_ros.geometry.poses import exp_rotation, invert, make_pose
from gmmloc_ros.io.calibrations.rigs import read_calibration
from gmmloc_ros.io.recordings.open import open_recording
from gmmloc_ros.simulation.sensors import make_rig

LEFT, RIGHT = "/cam0/image_raw", "/cam1/image_raw"
IMU, CAMERA, SECOND = (
    make_pose(exp_rotation(np.array(turn)), np.array(turn) / 10)
    for turn in ([0.0, 1.5, 0.2], [1.0, 0.3, -1.0], [0.01, 0.9, 0.0])
)


def frames_of(events):
    return [event for event in events if event[0] == "frame"]


@pytest.mark.parametrize("shift_s", [-0.15, 0.15])
@pytest.mark.parametrize("delays_ms", [(90, 20, 0), (0, 130, 70)])
def test_events_follow_header_stamps_and_not_arrival(
    draft, euroc, tmp_path, contents, shift_s, delays_ms
):
    sensor = euroc / "mav0/cam0/sensor.yaml"
    sensor.write_text(f"{sensor.read_text()}timeshift_cam_imu: {shift_s}\n")
    left, right, imu = (delay * 10**6 for delay in delays_ms)
    bag = draft().camera(LEFT, delay_ns=left).imu(delay_ns=imu)
    bag.camera(f"{RIGHT}/compressed", 1, delay_ns=right, late_ns=1_000_000)
    recording = open_recording(bag.write(tmp_path / "bag"), euroc)
    assert contents(recording) == contents(open_recording(euroc))


def test_frames_go_on_when_the_right_camera_and_the_imu_stop(draft, euroc, tmp_path, contents):
    bag = draft().camera(LEFT, count=80).camera(RIGHT, 1, count=5).imu(count=60)
    frames = frames_of(contents(open_recording(bag.write(tmp_path / "bag"), euroc)))
    assert [len(frame) - 2 for frame in frames] == [2] * 5 + [1] * 75


def test_a_looped_bag_keeps_its_laps_apart(draft, euroc, tmp_path, contents):
    bag = draft().stereo(40)
    lap = contents(open_recording(bag.write(tmp_path / "once"), euroc))
    bag.messages += [[time + 10**10, *rest] for time, *rest in bag.messages]
    assert contents(open_recording(bag.write(tmp_path / "twice"), euroc)) == lap * 2


def test_malformed_messages_are_dropped_and_counted(draft, euroc, tmp_path, contents, caplog):
    bag = draft().stereo()
    for index in 0, 4, 100:
        bag.messages[index][3] = bag.messages[index][3][:40]
    events = contents(open_recording(bag.write(tmp_path / "bag"), euroc))
    assert (len(frames_of(events)), len(events)) == (8, 8 + 179)
    assert "dropped 3 malformed messages" in caplog.text


@pytest.mark.parametrize(
    ("topics", "chosen"),
    [
        (["/image", "/image/compressed", "/depth/image"], ["/image"]),
        (["/zed/right/image", "/zed/left/image"], ["/zed/left/image", "/zed/right/image"]),
        (["/d/infra2/raw", "/d/infra1/raw"], ["/d/infra1/raw", "/d/infra2/raw"]),
        (["/cam2/image_raw", RIGHT, LEFT], [LEFT, RIGHT]),
    ],
)
def test_topics_are_found_where_there_is_no_doubt(draft, euroc, tmp_path, topics, chosen):
    bag = draft().imu("/imu0", 2).imu("/fcu/imu", 2)
    for topic in topics:
        bag.camera(topic, count=1)
    recording = open_recording(bag.write(tmp_path / "bag"), euroc)
    assert (recording.camera_topics, recording.imu_topic) == (chosen, "/imu0")


def test_topics_are_listed_when_in_doubt_and_can_be_set(draft, euroc, tmp_path):
    bag = draft().camera("/front").camera("/down", count=3).imu("/a", 2).imu("/b", 2)
    path = bag.write(tmp_path / "bag")
    for chosen, cause in [
        ({}, r"input.imu_topic=TOPIC from /a \(2 messages\), /b"),
        ({"imu_topic": "b"}, r"input.cam0_topic=TOPIC .* /down \(3 messages\), /front"),
        ({"imu_topic": "b", "cam0_topic": "/up"}, "has no /up for input.cam0_topic; it has /down"),
    ]:
        with pytest.raises(InputError, match=cause):
            open_recording(path, euroc, InputSettings(**chosen))
    settings = InputSettings(imu_topic="b", cam0_topic="/down")
    assert open_recording(path, euroc, settings).frame_count == 3


def test_a_camchain_names_the_topics_and_tf_locates_it(draft, tmp_path):
    (tmp_path / "chain.yaml").write_text(
        "cam0: {rostopic: /down, resolution: [64, 48], intrinsics: [50, 50, 32, 24], "
        "distortion_model: none}"
    )
    bag = draft().camera("/front").camera("/down").imu().static("imu", "left", CAMERA)
    recording = open_recording(bag.write(tmp_path / "bag"), tmp_path / "chain.yaml")
    assert (recording.camera_topics, recording.has_imu) == (["/down"], True)
    assert np.allclose(recording.rig.cameras[0].body_from_camera, CAMERA)


@pytest.mark.parametrize("kind", ["ros1", "mcap"])
def test_camera_info_and_static_tf_make_the_rig(draft, tmp_path, kind):
    bag = draft(kind).stereo().info("/cam0/camera_info", "left").info("/cam1/camera_info", "right")
    bag.static("base_link", "imu", IMU).static("/base_link", "left", CAMERA)
    recording = open_recording(bag.static("left", "right", SECOND).write(tmp_path / "bag"))
    left, right = recording.rig.cameras
    assert (left.intrinsics, left.distortion[0], recording.has_imu) == (
        (50, 50, 32, 24),
        -0.2,
        True,
    )
    assert np.allclose(left.body_from_camera, invert(IMU) @ CAMERA)
    assert np.allclose(right.body_from_camera, invert(IMU) @ CAMERA @ SECOND)
    assert np.allclose(recording.rig.body_from_base, invert(IMU))


def test_a_rectified_pair_takes_its_lens_and_baseline_from_the_projection(draft, tmp_path, caplog):
    bag = draft().camera("/left/image_rect").camera("/right/image_rect", 1).imu()
    bag.info("/left/camera_info", "left").info("/right/camera_info", "left", baseline_m=0.05)
    recording = open_recording(bag.write(tmp_path / "bag"))
    right = recording.rig.cameras[1]
    assert (right.intrinsics, any(right.distortion)) == ((45, 45, 30, 22), False)
    assert np.allclose(right.body_from_camera[:3, 3], [0.05, 0, 0])
    assert not recording.has_imu
    assert "does not say where the IMU is" in caplog.text


@pytest.mark.parametrize("inside", [False, True])
def test_a_euroc_folder_beside_the_bag_gives_calibration_and_truth(draft, euroc, inside):
    truth = euroc / "mav0/state_groundtruth_estimate0/data.csv"
    truth.parent.mkdir()
    truth.touch()
    recording = open_recording(draft("ros1").stereo().write(euroc / "a" if inside else euroc))
    assert recording.rig.to_dict() == read_calibration(euroc).to_dict()
    assert recording.truth_path == truth


def test_the_maps_rig_is_the_last_resort_and_must_fit(draft, euroc, tmp_path, caplog):
    path, rig = draft("ros1").stereo().write(tmp_path / "bag"), read_calibration(euroc)
    with pytest.raises(InputError, match=r"holds no calibration .* --calib"):
        open_recording(path)
    with pytest.raises(InputError, match="not of the map's size 480x320"):
        open_recording(path, fallback_rig=make_rig())
    assert open_recording(path, euroc, fallback_rig=make_rig()).rig.to_dict() == rig.to_dict()
    assert not caplog.text
    assert open_recording(path, fallback_rig=rig).rig.to_dict() == rig.to_dict()
    assert "the map's is used" in caplog.text
