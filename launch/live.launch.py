"""Localize a vehicle: ros2 launch gmmloc_ros live.launch.py map:=MAP rig:=d455"""

from gmmloc_ros.nodes.launching.actions import CAMERA_DRIVER, LOCALIZING, describe
from gmmloc_ros.nodes.launching.plan import MAVROS_ODOMETRY, live_plan
from gmmloc_ros.nodes.launching.presets import PRESETS
from launch import LaunchDescription

ARGUMENTS = {
    "rig": ("", f"A calibration file, or a preset (none is flown): {', '.join(PRESETS)}"),
    "mount": ("", "The first camera on the vehicle: 'x y z roll pitch yaw', in m and degrees"),
    "mavros": ("false", f"Publish the odometry on {MAVROS_ODOMETRY}"),
    "px4": ("false", "Publish the odometry to PX4 over uXRCE-DDS"),
    "external_odometry": ("false", "Another node publishes odom to base_link"),
}


def generate_launch_description() -> LaunchDescription:
    return describe({**LOCALIZING, **ARGUMENTS, **CAMERA_DRIVER}, live_plan)
