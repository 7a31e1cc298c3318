"""Localize a recording: ros2 launch gmmloc_ros euroc.launch.py map:=MAP bag:=RECORDING"""

from gmmloc_ros.nodes.launching.actions import LOCALIZING, describe
from gmmloc_ros.nodes.launching.plan import euroc_plan
from launch import LaunchDescription

ARGUMENTS = {
    "bag": (None, "A ROS 1 bag, a rosbag2 or a EuRoC folder"),
    "rate": ("1.0", "Speed of playing"),
}


def generate_launch_description() -> LaunchDescription:
    return describe({**LOCALIZING, **ARGUMENTS}, euroc_plan)
