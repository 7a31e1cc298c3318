"""Record a camera: ros2 launch gmmloc_ros record.launch.py rig:=d455 out:=BAG"""

from gmmloc_ros.nodes.launching.actions import CAMERA_DRIVER, describe
from gmmloc_ros.nodes.launching.plan import record_plan
from gmmloc_ros.nodes.launching.presets import PRESETS
from launch import LaunchDescription

ARGUMENTS = {
    "rig": (None, f"A preset: {', '.join(PRESETS)}"),
    "out": (None, "A new folder for the bag"),
    "topics": ("", "More topics to record, such as a pose, with spaces between them"),
}


def generate_launch_description() -> LaunchDescription:
    return describe({**ARGUMENTS, **CAMERA_DRIVER}, record_plan)
