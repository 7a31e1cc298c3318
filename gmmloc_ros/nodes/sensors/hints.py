"""Rough poses of the vehicle, from `/initialpose` or the parameter `start`."""

import math
from dataclasses import dataclass

import numpy as np
from geometry_msgs.msg import PoseWithCovarianceStamped

from gmmloc_ros.arrays import Pose
from gmmloc_ros.config.ros import RosSettings
from gmmloc_ros.errors import InputError
from gmmloc_ros.nodes.outputs.local_origin import LocalOrigin, local_frame
from gmmloc_ros.nodes.transport.conversions import read_pose


@dataclass(frozen=True)
class Hint:
    map_from_base: Pose
    radius_m: float | None = None  # a start has none


def read_hint(message: PoseWithCovarianceStamped, origin: LocalOrigin, config: RosSettings) -> Hint:
    """RViz sends it in its fixed frame, which is the local one."""
    frame, given = message.header.frame_id.lstrip("/"), message.pose
    if frame not in ("", config.map_frame, local_frame(config.map_frame)):
        raise InputError(f"it is not in the frame '{config.map_frame}'")
    map_from_base = read_pose(given.pose.position, given.pose.orientation)
    if frame == local_frame(config.map_frame):
        map_from_base[:3, 3] += origin.position
    variance = float(np.max(given.covariance[[0, 7, 14]]))
    if not 0 <= variance < 1e12:
        raise InputError("its covariance is negative or not finite")
    return Hint(map_from_base, max(3 * math.sqrt(variance), config.hint_radius_m))
