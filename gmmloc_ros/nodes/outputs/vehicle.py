"""What the tracker publishes for the vehicle: pose, odometry, TF and its state."""

import math
from dataclasses import replace

import numpy as np
from geometry_msgs.msg import PoseWithCovarianceStamped
from nav_msgs.msg import Odometry
from std_msgs.msg import String

from gmmloc_ros.arrays import Array, Pose
from gmmloc_ros.geometry.rig import Rig
from gmmloc_ros.maps.hybrid import Map
from gmmloc_ros.messages import Motion, State
from gmmloc_ros.nodes.common.base import WARN, BaseNode, Problem
from gmmloc_ros.nodes.outputs.odometry import ContinuousOdometry, base_in_parent
from gmmloc_ros.nodes.outputs.transforms import Transforms
from gmmloc_ros.nodes.transport import topics
from gmmloc_ros.nodes.transport.conversions import header, write_pose, write_vector

_FLU_TILT_DEG = 60.0
_IMU_RATE_HZ, _IMAGE_RATE_HZ = 200.0, 30.0  # typical, to turn densities into variances


class Outputs:
    def __init__(self, node: BaseNode, transforms: Transforms) -> None:
        self.body_from_base = np.eye(4)
        self.state = State.INITIALIZING
        self._settings, self._config = node.settings, node.settings.ros
        self._transforms = transforms
        self._map: Map | None = None
        self._odometry = ContinuousOdometry((0.0, 0.0, 1.0), self._config)
        self._up = np.array([0.0, 0.0, 1.0])
        self._first_attitude: Array | None = None
        self._gyro_variance, self._time_shift_ns = 0.0, 0
        self._poses = node.create_publisher(PoseWithCovarianceStamped, "pose", topics.RELIABLE)
        self._states = node.create_publisher(String, "state", topics.LATCHED)
        if not self._config.external_odometry:
            self._odometries = node.create_publisher(Odometry, "odometry", topics.RELIABLE)
        self._states.publish(String(data=self.state.value))

    @property
    def jumps(self) -> int:
        return self._odometry.jumps

    def use(self, map: Map, rig: Rig) -> None:
        if self._map is None or map.up != self._map.up:
            self._odometry = ContinuousOdometry(map.up, self._config)
        self._map, self._up, self._time_shift_ns = map, np.array(map.up), rig.time_shift_ns
        density = rig.imu_noise.gyro_noise * self._settings.imu.noise_scale
        self._gyro_variance = density**2 * _IMU_RATE_HZ

    def problems(self) -> list[Problem]:
        if self._first_attitude is None:
            return []
        cosine = self._up @ self._first_attitude @ self.body_from_base[:3, 2]
        if cosine > math.cos(math.radians(_FLU_TILT_DEG)):
            return []
        base = self._config.base_frame
        return [(WARN, f"z of '{base}' is not up: place it in the rig's file or TF before flying")]

    def publish_state(self, state: State) -> None:
        if state is not self.state:
            self.state = state
            self._states.publish(String(data=state.value))

    def publish_pose(self, motion: Motion, inertial: bool) -> Pose:
        """The pose at an image, which is also the odometry unless the IMU carries that."""
        pose, covariance = base_in_parent(
            motion.map_from_body, motion.covariance, self.body_from_base
        )
        message = PoseWithCovarianceStamped(header=header(motion.stamp_ns, self._config.map_frame))
        write_pose(pose, message.pose.pose.position, message.pose.pose.orientation)
        message.pose.covariance = covariance.ravel()
        self._poses.publish(message)
        if self._first_attitude is None:
            self._first_attitude = motion.map_from_body[:3, :3]
        imu_stamp_ns = motion.stamp_ns + self._time_shift_ns
        if self._config.external_odometry:
            self._transforms.correct_foreign(imu_stamp_ns, pose)
        elif not inertial:
            differenced = 2 * np.trace(motion.covariance[:3, :3]) * _IMAGE_RATE_HZ**2
            self.publish_odometry(replace(motion, stamp_ns=imu_stamp_ns), differenced)
        return pose

    def publish_odometry(self, motion: Motion, extra_gyro_variance: float = 0.0) -> None:
        """`motion` is stamped on the IMU's clock."""
        variance = self._gyro_variance + extra_gyro_variance
        odometry = self._odometry.update(motion, self.body_from_base, variance)
        if odometry is None:
            return
        message = Odometry(
            header=header(motion.stamp_ns, self._config.odom_frame),
            child_frame_id=self._config.base_frame,
        )
        pose, twist = message.pose, message.twist
        write_pose(odometry.odom_from_base, pose.pose.position, pose.pose.orientation)
        write_vector(odometry.twist[:3], twist.twist.linear)
        write_vector(odometry.twist[3:], twist.twist.angular)
        pose.covariance = odometry.covariance.ravel()
        twist.covariance = odometry.twist_covariance.ravel()
        self._odometries.publish(message)
        self._transforms.publish_odometry(motion.stamp_ns, odometry)
