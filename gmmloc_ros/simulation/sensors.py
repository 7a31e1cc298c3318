"""The simulated vehicle's calibration."""

import numpy as np

from gmmloc_ros.geometry.camera import Camera
from gmmloc_ros.geometry.poses import exp_rotation, make_pose
from gmmloc_ros.geometry.rig import Rig

_BASELINE_M = 0.11
_DISTORTIONS = {
    "radtan": (-0.2, 0.04, 2e-4, -1e-4),
    "rational": (0.3, 0.05, 2e-4, -1e-4, 0.002, 0.5, 0.1, 0.01),
    "equidistant": (0.01, -0.005, 0.002, -0.0005),
}


def make_rig(
    stereo: bool = False, model: str = "radtan", width: int = 480, height: int = 320
) -> Rig:
    """Forward cameras with about 85 degrees of view, mounted slightly askew beside the IMU."""
    focal = 0.6 * width
    intrinsics = (focal, focal * 0.998, width / 2 - 3.2, height / 2 + 2.4)
    cameras = []
    for index in range(2 if stereo else 1):
        rotation = exp_rotation(np.array([0.02, 0.01 * index - 0.015, np.pi / 2]))
        mount = make_pose(rotation, np.array([-0.02, index * _BASELINE_M - 0.06, 0.01]))
        cameras.append(Camera(model, width, height, intrinsics, _DISTORTIONS[model], mount))
    return Rig(tuple(cameras))
