"""What the tracker publishes for the vehicle: pose, odometry, TF and its state."""

from geometry_msgs.msg import PoseWithCovarianceStamped
from nav_msgs.msg import Odometry as OdometryMessage
from std_msgs.msg import String

from gmmloc_ros.arrays import Pose
from gmmloc_ros.messages import Health, Motion, Odometry, State
from gmmloc_ros.nodes.common.base import ERROR, WARN, BaseNode, Problem
from gmmloc_ros.nodes.outputs.mount import Mount
from gmmloc_ros.nodes.outputs.odometry import base_in_parent, base_odometry
from gmmloc_ros.nodes.outputs.px4 import Px4Output
from gmmloc_ros.nodes.outputs.resumption import Resumption, note_path
from gmmloc_ros.nodes.outputs.transforms import Transforms
from gmmloc_ros.nodes.transport import cdr, topics


class Outputs:
    """`health` is that of the odometry, and `state` that of the map pose."""

    def __init__(self, node: BaseNode, transforms: Transforms) -> None:
        self._config, self._transforms = node.settings.ros, transforms
        self.mount = Mount(self._config)
        self.resumption = Resumption(note_path(node.get_namespace()))
        self.state, self.health = State.INITIALIZING, Health.NONE
        self._last: Odometry | None = None
        self._px4 = Px4Output(node) if self._config.px4 else None
        self._poses = node.create_publisher(PoseWithCovarianceStamped, "pose", topics.RELIABLE)
        self._states = node.create_publisher(String, "state", topics.LATCHED)
        self._healths = node.create_publisher(String, "odometry_health", topics.LATCHED)
        if not self._config.external_odometry:
            self._odometries = node.create_publisher(OdometryMessage, "odometry", topics.RELIABLE)
        self._states.publish(String(data=self.state.value))
        self._healths.publish(String(data=self.health.value))

    def problems(self) -> list[Problem]:
        text = self.mount.problem()
        return [(ERROR if self.mount.has_autopilot else WARN, text)] if text else []

    def restart(self, map_checksum: str) -> None:
        """What follows comes from a new tracker."""
        self.resumption.restart(map_checksum)
        if self._px4 is not None:
            self._px4.note_reset()

    def publish_state(self, state: State) -> None:
        if state is not self.state:
            self.state = state
            self._states.publish(String(data=state.value))

    def publish_health(self, health: Health) -> None:
        if health is not self.health:
            self.health = health
            self._healths.publish(String(data=health.value))

    def publish_pose(self, motion: Motion, imu_stamp_ns: int) -> Pose:
        """Returns map from base."""
        pose, covariance = base_in_parent(
            motion.map_from_body, motion.covariance, self.mount.body_from_base
        )
        if self._poses.get_subscription_count():
            frame = self._config.map_frame
            self._poses.publish(cdr.write_pose(motion.stamp_ns, frame, pose, covariance))
        if self._config.external_odometry:
            self._transforms.correct_foreign(imu_stamp_ns, pose)
        return pose

    def publish_odometry(self, given: Odometry) -> None:
        """It is stamped on the IMU's clock. One that is no later than the last is left out."""
        last = self._last
        has_reset = last is not None and given.resets != last.resets
        if last is not None and not has_reset and given.stamp_ns <= last.stamp_ns:
            return
        if self._config.external_odometry or not self.mount.admits(given.odom_from_body[2, :3]):
            return
        if (odometry := self.resumption.continued(given)) is None:
            return
        self._last, base = odometry, base_odometry(odometry, self.mount.body_from_base)
        if self._px4 is not None:
            if has_reset:
                self._px4.note_reset()
            self._px4.publish(odometry, base)
        if self._odometries.get_subscription_count():
            frames = self._config.odom_frame, self._config.base_frame
            edge = cdr.Edge(odometry.stamp_ns, *frames, base.odom_from_base)
            message = cdr.write_odometry(edge, base.covariance, base.twist, base.twist_covariance)
            self._odometries.publish(message)
        self._transforms.publish_odometry(
            odometry.stamp_ns, odometry.map_from_odom, base.odom_from_base
        )
