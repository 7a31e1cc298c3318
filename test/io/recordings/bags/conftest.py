"""Writes bags of every storage with `rosbags`' own writers."""

import cv2
import numpy as np
import pytest
from rosbags import rosbag1, rosbag2
from rosbags.typesys import Stores, get_types_from_msg, get_typestore
from scipy.spatial.transform import Rotation

TF = "tf2_msgs/msg/TFMessage"


class Draft:
    """Messages for one bag. `kind` is ros1, sqlite3 or mcap, with a compression after a dash."""

    def __init__(self, kind, flight):
        self.storage, _, self.compression = kind.partition("-")
        self.is_ros1, self.flight, self.messages = self.storage == "ros1", flight, []
        self.store = get_typestore(Stores.ROS1_NOETIC if self.is_ros1 else Stores.ROS2_HUMBLE)
        if TF not in self.store.types:
            self.store.register(
                get_types_from_msg("geometry_msgs/TransformStamped[] transforms", TF)
            )

    def make(self, name, *fields):
        return self.store.types[name.replace("/", "/msg/")](*fields)

    def header(self, stamp_ns, frame):
        time = self.make("builtin_interfaces/Time", *divmod(stamp_ns, 10**9))
        return self.make("std_msgs/Header", *[0] * self.is_ros1, time, frame)

    def add(self, topic, time_ns, message):
        serialize = self.store.serialize_ros1 if self.is_ros1 else self.store.serialize_cdr
        data = bytes(serialize(message, message.__msgtype__))
        self.messages.append([time_ns, topic, message.__msgtype__, data])
        return self

    def camera(self, topic, side=0, count=10, delay_ns=0, late_ns=0, frame="left"):
        """Recorded `delay_ns` after their stamps, which are `late_ns` after the flight's."""
        for stamp, pair in zip(self.flight.stamps[:count], self.flight.images, strict=False):
            header = self.header(stamp + late_ns, frame)
            if topic.endswith("compressed"):
                data = cv2.imencode(".png", pair[side])[1].ravel()
                message = self.make("sensor_msgs/CompressedImage", header, "png", data)
            else:
                fields = 48, 64, "mono8", 0, 64, pair[side].ravel()
                message = self.make("sensor_msgs/Image", header, *fields)
            self.add(topic, stamp + delay_ns, message)
        return self

    def imu(self, topic="/imu0", count=180, delay_ns=0):
        still, none = self.make("geometry_msgs/Quaternion", 0, 0, 0, 1), np.zeros(9)
        for stamp, row in zip(self.flight.imu_stamps[:count], self.flight.imu, strict=False):
            gyro, accel = (self.make("geometry_msgs/Vector3", *part) for part in (row[:3], row[3:]))
            fields = self.header(stamp, "imu"), still, none, gyro, none, accel, none
            self.add(topic, stamp + delay_ns, self.make("sensor_msgs/Imu", *fields))
        return self

    def stereo(self, count=10):
        """The topics of EuRoC's own bags."""
        self.camera("/cam0/image_raw", 0, count).camera("/cam1/image_raw", 1, count)
        return self.imu(count=80 + 10 * count)

    def info(self, topic, frame, baseline_m=0.0):
        k = np.array([50.0, 0, 32, 0, 50, 24, 0, 0, 1])
        p = np.array([45.0, 0, 30, -45 * baseline_m, 0, 45, 22, 0, 0, 0, 1, 0])
        d = np.array([-0.2, 0.05, 0, 0, 0])
        region = self.make("sensor_msgs/RegionOfInterest", 0, 0, 0, 0, False)
        fields = (
            self.header(0, frame),
            48,
            64,
            "plumb_bob",
            d,
            k,
            np.eye(3).ravel(),
            p,
            0,
            0,
            region,
        )
        return self.add(topic, self.flight.stamps[0], self.make("sensor_msgs/CameraInfo", *fields))

    def static(self, parent, child, pose):
        rotation = self.make(
            "geometry_msgs/Quaternion", *Rotation.from_matrix(pose[:3, :3]).as_quat()
        )
        move = self.make("geometry_msgs/Vector3", *pose[:3, 3])
        fields = self.header(0, parent), child, self.make("geometry_msgs/Transform", move, rotation)
        edges = [self.make("geometry_msgs/TransformStamped", *fields)]
        return self.add("/tf_static", self.flight.stamps[0], self.make("tf2_msgs/TFMessage", edges))

    def write(self, path):
        path = path.with_suffix(".bag") if self.is_ros1 else path
        with self._writer(path) as writer:
            connections = {
                topic: writer.add_connection(topic, name, typestore=self.store)
                for topic, name in sorted({(each[1], each[2]) for each in self.messages})
            }
            for time_ns, topic, _, data in sorted(self.messages, key=lambda each: each[0]):
                writer.write(connections[topic], time_ns, data)
        return path

    def _writer(self, path):
        if self.is_ros1:
            writer = rosbag1.Writer(path)
            writer.chunk_threshold = 50_000
            if self.compression:
                writer.set_compression(writer.CompressionFormat[self.compression.upper()])
            return writer
        plugin = rosbag2.StoragePlugin[self.storage.upper()]
        writer = rosbag2.Writer(path, version=9, storage_plugin=plugin)
        if self.compression:
            mode = rosbag2.CompressionMode[self.compression.upper()]
            writer.set_compression(mode, rosbag2.CompressionFormat.ZSTD)
        return writer


@pytest.fixture(scope="session")
def draft(flight):
    return lambda kind="mcap": Draft(kind, flight)
