"""One pose, as it is typed on a command line."""

import math

import numpy as np

from gmmloc_ros.arrays import Pose
from gmmloc_ros.errors import InputError
from gmmloc_ros.io.trajectories.rotations import poses_from


def parse_pose(text: str) -> Pose:
    """From 'x y z qx qy qz qw'."""
    try:
        numbers = np.array(text.replace(",", " ").split(), float)
    except ValueError:
        numbers = np.empty(0)
    if len(numbers) != 7 or not np.isfinite(numbers).all():
        raise InputError(f"a start pose is seven numbers, 'x y z qx qy qz qw', and not '{text}'")
    if abs(math.hypot(*numbers[3:]) - 1) > 0.02:
        raise InputError(f"the last four numbers of the pose '{text}' are not a unit quaternion")
    return poses_from(numbers[None, :3], numbers[None, 3:])[0]
