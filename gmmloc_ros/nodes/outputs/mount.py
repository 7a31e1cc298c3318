"""Where `base_link` is on the rig, and whether an autopilot may be told about it."""

import math

import numpy as np

from gmmloc_ros.arrays import Array, Pose
from gmmloc_ros.config.ros import RosSettings
from gmmloc_ros.errors import InputError
from gmmloc_ros.geometry.poses import exp_rotation, make_pose, separation

_FORWARD_FROM_OPTICAL = np.array([[0.0, 0.0, 1.0], [-1.0, 0.0, 0.0], [0.0, -1.0, 0.0]])
_MOST_TILT_DEG = 45.0
_SAME_M, _SAME_RAD = 0.05, 0.1  # a refined calibration moves it by less


def base_from_camera(mount: str) -> Pose:
    """From `ros.mount`. With no angles the camera looks ahead, and its image is upright."""
    x, y, z, *angles_deg = map(float, mount.split())
    roll, pitch, yaw = map(exp_rotation, np.diag(np.radians(angles_deg)))
    return make_pose(yaw @ pitch @ roll @ _FORWARD_FROM_OPTICAL, np.array([x, y, z]))


class Mount:
    """`body_from_base` is fixed by the first odometry, which any later change would turn.

    Until it is placed the base is the IMU, whose axes are seldom the vehicle's. So with an
    autopilot, odometry begins only once the base is placed and has been seen upright.
    """

    def __init__(self, settings: RosSettings) -> None:
        frames = settings.odom_frame, settings.base_frame
        if settings.mavros and frames != ("odom", "base_link"):
            raise InputError(
                "MAVROS converts only the frames 'odom' and 'base_link', and sends rubbish for "
                f"'{frames[0]}' and '{frames[1]}': leave ros.odom_frame and ros.base_frame alone"
            )
        self.body_from_base = np.eye(4)
        self.has_autopilot = settings.mavros or settings.px4
        self._name = settings.base_frame
        self._is_placed = self._is_fixed = self._came_late = self._is_tilted = False

    def place(self, body_from_base: Pose | None) -> None:
        """Offer the best that is known by now, or None."""
        if body_from_base is None:
            return
        if self._is_fixed:
            metres, radians = separation(self.body_from_base, body_from_base)
            self._came_late = metres > _SAME_M or radians > _SAME_RAD
        else:
            self.body_from_base, self._is_placed = body_from_base, True

    def admits(self, up_in_body: Array) -> bool:
        """Whether odometry may be published now."""
        if not self._is_fixed:
            cosine = float(up_in_body @ self.body_from_base[:3, 2])
            self._is_tilted = cosine < math.cos(math.radians(_MOST_TILT_DEG))
            self._is_fixed = not self.has_autopilot or (self._is_placed and not self._is_tilted)
        return self._is_fixed

    def problem(self) -> str:
        """One line, or nothing."""
        remedy = "place it by mount:=, the rig's file or TF"
        if self._came_late:
            return f"'{self._name}' was placed after the odometry began: restart the tracker"
        if self.has_autopilot and not self._is_placed:
            return f"the autopilot gets nothing while '{self._name}' is unknown: {remedy}"
        if self._is_tilted:
            held = "the autopilot gets nothing while " if self.has_autopilot else ""
            return f"{held}z of '{self._name}' is not up: {remedy}"
        return ""
