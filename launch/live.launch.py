"""Localize a vehicle: ros2 launch gmmloc_ros live.launch.py map:=MAP rig:=d455 mavros:=true"""

from functools import partial

from gmmloc_ros.nodes.launching.actions import describe, share
from gmmloc_ros.nodes.launching.plan import MAVROS_ODOMETRY, PRESETS, live_plan
from launch import LaunchDescription

ARGUMENTS = {
    "rig": ("", f"A calibration file, or a preset (none is flown): {', '.join(PRESETS)}"),
    "driver": ("true", "Start the preset's camera driver too"),
    "mavros": ("false", f"Publish the odometry on {MAVROS_ODOMETRY}"),
    "external_odometry": ("false", "Another node publishes odom to base_link"),
}


def generate_launch_description() -> LaunchDescription:
    return describe(ARGUMENTS, partial(live_plan, share=share()))
