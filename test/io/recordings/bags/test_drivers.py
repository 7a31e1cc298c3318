"""What particular drivers, autopilots and motion-capture bridges record."""

import struct
from pathlib import Path

import numpy as np
import pytest
from rosbags.typesys import get_types_from_msg

from gmmloc_ros.config.inputs import InputSettings
from gmmloc_ros.errors import InputError
from gmmloc_ros.geometry.poses import exp_rotation, make_pose
from gmmloc_ros.io.recordings.images import decode_raw
from gmmloc_ros.io.recordings.open import open_recording
from gmmloc_ros.io.recordings.recording import locates_imu
from gmmloc_ros.io.trajectories.files import poses_of, read_trajectory

MOUNT = make_pose(exp_rotation(np.array([-1.2, 1.2, -1.2])), np.array([0.1, 0, 0.02]))
PX4 = "px4_msgs/msg/SensorCombined"


def mono(draft, topic="/cam/image_raw"):
    return draft().camera(topic).info("/cam/camera_info", "left")


def changed(bag, topic, **fields):
    for message in (each for each in bag.messages if each[1] == topic):
        decoded = bag.store.deserialize_cdr(message[3], message[2])
        vars(decoded).update(fields)
        message[3] = bytes(bag.store.serialize_cdr(decoded, message[2]))
    return bag


def test_with_no_imu_the_poses_are_the_cameras(draft, tmp_path):
    bag = mono(draft).static("imu", "left", MOUNT)
    path = bag.write(tmp_path / "without")
    assert not locates_imu(open_recording(path))
    assert locates_imu(open_recording(path, settings=InputSettings(imu_frame="imu")))
    assert locates_imu(open_recording(bag.imu().write(tmp_path / "with")))


def test_an_imu_that_is_not_needed_is_not_asked_for_and_keeps_its_frame(draft, tmp_path):
    path = mono(draft).static("imu", "left", MOUNT).imu("/a").imu("/b").write(tmp_path / "bag")
    with pytest.raises(InputError, match="choose the IMU"):
        open_recording(path)
    assert np.allclose(open_recording(path, needs_imu=False).rig.cameras[0].body_from_camera, MOUNT)


def test_a_gyroscope_and_an_accelerometer_are_joined(draft, flight, tmp_path, contents):
    bag = mono(draft).static("imu", "left", MOUNT).imu("/d/gyro/sample").imu("/d/accel/sample")
    zero = bag.make("geometry_msgs/Vector3", 0, 0, 0)
    changed(bag, "/d/gyro/sample", linear_acceleration=zero)
    changed(bag, "/d/accel/sample", angular_velocity=zero)
    events = contents(open_recording(bag.write(tmp_path / "split")))
    assert np.array_equal([event[2:] for event in events if event[0] == "imu"], flight.imu[:180])
    assert open_recording(bag.imu("/d/imu").write(tmp_path / "both")).imu_topics == ["/d/imu"]


def test_px4_samples_are_forward_right_down_of_base_link(draft, flight, tmp_path, contents):
    bag = mono(draft).static("base_link", "left", MOUNT)
    bag.store.register(get_types_from_msg("uint64 timestamp", PX4))
    for stamp_ns in flight.imu_stamps[:50]:
        fields = stamp_ns // 1000, 1, 2, 3, 5000, 0, 4, 5, -9, 5000, 0
        data = b"\0\1\0\0" + struct.pack("<Q3fIi3fII", *fields)
        bag.messages.append([stamp_ns, "/fmu/out/sensor_combined", PX4, data])
    recording = open_recording(bag.write(tmp_path / "bag"))
    assert contents(recording)[0] == ("imu", flight.imu_stamps[0] // 1000 * 1000, 1, 2, 3, 4, 5, -9)
    assert np.allclose(recording.rig.cameras[0].body_from_camera, np.diag([1, -1, -1, 1]) @ MOUNT)


@pytest.mark.parametrize(
    ("size", "intrinsics"), [((160, 120), (25, 25, 10.75, 8.75)), ((64, 48), (50, 50, 32, 24))]
)
def test_binning_is_applied_unless_the_driver_has(draft, tmp_path, size, intrinsics):
    bag = mono(draft)
    region = bag.make("sensor_msgs/RegionOfInterest", 10, 6, 96, 128, False)
    fields = {"width": size[0], "height": size[1], "binning_x": 2, "binning_y": 2, "roi": region}
    path = changed(bag, "/cam/camera_info", **fields).write(tmp_path / "bag")
    assert open_recording(path).rig.cameras[0].intrinsics == intrinsics


@pytest.mark.parametrize(("height", "step"), [(48, 64), (72, 64), (48, 96)])
def test_nv12_is_its_first_plane_however_it_is_counted(flight, height, step):
    data = flight.images[0].tobytes()[: 64 * 72]
    assert np.array_equal(decode_raw(data, "NV12", 64, height, step), flight.images[0, 0])


def test_a_video_stream_is_refused_with_the_way_to_decode_it(draft, tmp_path):
    bag = changed(mono(draft, "/cam/image/compressed"), "/cam/image/compressed", format="h265")
    with pytest.raises(InputError, match=r"format 'h265' .* image_transport republish"):
        open_recording(bag.write(tmp_path / "bag"))


def test_side_by_side_needs_both_calibrations(draft, flight, euroc, tmp_path, contents):
    both = np.hstack(flight.images[0]).ravel()
    bag = changed(mono(draft), "/cam/image_raw", width=128, step=128, data=both)
    path = bag.write(tmp_path / "bag")
    with pytest.raises(InputError, match="two views side by side"):
        open_recording(path)
    assert contents(open_recording(path, euroc))[0][2:] == tuple(map(bytes, flight.images[0]))


def moving(bag, topic, parent, child, stamps_ns):
    """It is 1 cm further along x at each stamp, which is recorded late."""
    for index, stamp_ns in enumerate(stamps_ns):
        header, rotation = (
            bag.header(stamp_ns, parent),
            bag.make("geometry_msgs/Quaternion", 0, 0, 0, 1),
        )
        kind = "Vector3" if topic == "/tf" else "Point"
        place = bag.make(f"geometry_msgs/{kind}", index / 100, 0, 1)
        if topic == "/tf":
            edge = header, child, bag.make("geometry_msgs/Transform", place, rotation)
            message = bag.make(
                "tf2_msgs/TFMessage", [bag.make("geometry_msgs/TransformStamped", *edge)]
            )
        else:
            message = bag.make(
                "geometry_msgs/PoseStamped", header, bag.make("geometry_msgs/Pose", place, rotation)
            )
        bag.add(topic, stamp_ns + 30_000_000, message)
    return bag


@pytest.mark.parametrize("kind", ["ros1", "mcap"])
def test_poses_come_from_the_only_topic_or_the_named_one(draft, flight, tmp_path, kind):
    bag = moving(draft(kind), "/mocap/quad", "world", "", flight.stamps[:9])
    assert read_trajectory(bag.write(tmp_path / "one")).stamps_ns.tolist() == flight.stamps[:9]
    path = moving(bag, "/mocap/wand", "world", "", flight.stamps[:4]).write(tmp_path / "two")
    with pytest.raises(InputError, match=r"BAG:NAME .*/mocap/quad, /mocap/wand"):
        read_trajectory(path)
    trajectory = read_trajectory(poses_of(path, Path("/mocap/wand")))
    assert trajectory.map_from_body[:, 0, 3].tolist() == [0, 0.01, 0.02, 0.03]


def test_tf_is_chained_up_to_its_root_or_a_named_parent(draft, flight, tmp_path):
    bag = moving(draft(), "/tf", "odom", "base", flight.stamps[:9]).static("base", "imu", MOUNT)
    path = moving(bag, "/tf", "map", "odom", flight.stamps[:9:4]).write(tmp_path / "bag")
    for options, step in (":imu", [0.025, 0, 2]), (":imu:parent=odom", [0.02, 0, 1]):
        trajectory = read_trajectory(Path(f"{path}{options}"))
        assert trajectory.stamps_ns.tolist() == flight.stamps[:9]
        assert np.allclose(trajectory.map_from_body[2], make_pose(np.eye(3), step) @ MOUNT)
