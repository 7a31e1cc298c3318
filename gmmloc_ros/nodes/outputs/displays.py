"""What the tracker publishes for people. Nothing is drawn unless somebody looks."""

import math
from collections import deque

import cv2
from geometry_msgs.msg import PoseStamped
from nav_msgs.msg import Path
from rclpy.qos import QoSProfile
from sensor_msgs.msg import Image as ImageMessage
from sensor_msgs.msg import PointCloud2

from gmmloc_ros.arrays import Image, Pose
from gmmloc_ros.messages import Estimate
from gmmloc_ros.nodes.common.base import BaseNode
from gmmloc_ros.nodes.outputs.local_origin import LocalOrigin
from gmmloc_ros.nodes.transport.conversions import (
    cloud_message,
    header,
    image_message,
    nanoseconds,
    write_pose,
)

_NEWEST = QoSProfile(depth=1)
_PATH_PERIOD_S = 0.5
_PRIOR_RGB, _TEMPORAL_RGB, _TEXT_RGB = (0, 220, 90), (255, 150, 0), (255, 255, 0)


class Displays:
    def __init__(self, node: BaseNode) -> None:
        self._config = node.settings.ros
        self.origin, self.paused = LocalOrigin.of(None, self._config.map_frame), False
        self._trail: deque[PoseStamped] = deque(maxlen=self._config.path_poses)
        self._paths = node.create_publisher(Path, "path", _NEWEST)
        self._clouds = node.create_publisher(PointCloud2, "temporal_landmarks", _NEWEST)
        self._images = node.create_publisher(ImageMessage, "debug_image", _NEWEST)
        node.every(_PATH_PERIOD_S, self._publish_path)

    def add_pose(self, stamp_ns: int, map_from_base: Pose) -> None:
        shown = map_from_base.copy()
        shown[:3, 3] -= self.origin.position
        if self._trail and stamp_ns < nanoseconds(self._trail[-1].header.stamp):
            self._trail.clear()
        if self._trail:
            last = self._trail[-1].pose.position
            if math.dist((last.x, last.y, last.z), shown[:3, 3]) < self._config.path_spacing_m:
                return
        pose = PoseStamped(header=header(stamp_ns, self.origin.frame))
        write_pose(shown, pose.pose.position, pose.pose.orientation)
        self._trail.append(pose)

    def show(self, estimate: Estimate, image: Image, camera_frame: str) -> None:
        if self.paused:
            return
        stamp_ns = estimate.stamp_ns
        if self._clouds.get_subscription_count():
            points = estimate.temporal_points - self.origin.position
            self._clouds.publish(cloud_message(stamp_ns, self.origin.frame, points))
        if self._images.get_subscription_count():
            self._images.publish(image_message(stamp_ns, camera_frame, _drawn(estimate, image)))

    def _publish_path(self) -> None:
        if self._trail and not self.paused and self._paths.get_subscription_count():
            self._paths.publish(Path(header=self._trail[-1].header, poses=list(self._trail)))


def _drawn(estimate: Estimate, image: Image) -> Image:
    canvas = cv2.cvtColor(image, cv2.COLOR_GRAY2RGB)
    groups = (estimate.prior_pixels, _PRIOR_RGB), (estimate.temporal_pixels, _TEMPORAL_RGB)
    for pixels, colour in groups:
        for u, v in pixels.round().astype(int).tolist():
            cv2.circle(canvas, (u, v), 4, colour, 1)
    cv2.putText(canvas, estimate.state.value, (8, 24), cv2.FONT_HERSHEY_SIMPLEX, 0.7, _TEXT_RGB, 2)
    return canvas
