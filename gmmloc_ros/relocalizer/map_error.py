"""The error that all of a view's landmarks share, and that no residual shows."""

import numpy as np

from gmmloc_ros.arrays import Array, Pose
from gmmloc_ros.maps.structure import VisualStructure

_BASELINE_RANGE_M = 0.2, 0.7  # on real flights, a longer one does not make the scale surer


def map_covariance(structure: VisualStructure, map_from_body: Pose, landmarks: Array) -> Array:
    """How far the map itself may move a pose from these landmarks (N,), as (6, 6) in its tangent.

    Near their keyframes it is the keyframes' own error. That error over their baseline is one of
    scale and attitude, and so grows with the distance from them.
    """
    keyframes = np.unique(structure.patch_keyframes[landmarks])
    origins = structure.keyframe_poses[keyframes, :3, 3]
    baseline_m = np.sqrt(origins.var(axis=0).sum()).clip(*_BASELINE_RANGE_M)
    distance_m = np.linalg.norm(origins - map_from_body[:3, 3], axis=1).min()
    position = structure.position_sigma_m**2 * (1 + (distance_m / baseline_m) ** 2)
    return np.diag(np.repeat([structure.rotation_sigma_rad**2, position], 3))
