"""ROS 1 bags, and rosbag2 in sqlite3 and MCAP, read with no ROS."""

from pathlib import Path

ROS2_FILES = (".db3", ".mcap", ".db3.zstd", ".mcap.zstd")


def is_bag(path: Path) -> bool:
    if path.is_dir():
        return any(any(path.glob(f"*{ending}")) for ending in ROS2_FILES)
    return path.name.endswith((".bag", ".active", *ROS2_FILES))
