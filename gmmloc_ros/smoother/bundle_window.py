"""The window without an IMU: bundle adjustment of its poses and temporal landmarks."""

from collections.abc import Sequence

import numpy as np

from gmmloc_ros.arrays import Array
from gmmloc_ros.estimation.bundle import Bundle, adjust
from gmmloc_ros.estimation.reprojection import Observations, Optics
from gmmloc_ros.messages import Keyframe

_LEAST_OBSERVATIONS = 3


def adjusted_poses(window: Sequence[Keyframe], poses: Array, optics: Optics) -> Array:
    """From `poses` (K, 4, 4). The prior landmarks and the oldest pose stay."""

    def newest_first(name: str) -> Array:
        return np.concatenate([getattr(keyframe, name) for keyframe in window])[::-1]

    ids = newest_first("temporal_ids")
    if not len(ids):
        return poses
    frames = np.repeat(np.arange(len(window)), [len(keyframe.cameras) for keyframe in window])[::-1]
    keys = np.where(ids >= 0, ids, -1 - np.arange(len(ids)))
    unique, firsts, rows = np.unique(keys, return_index=True, return_inverse=True)
    cameras, pixels, whitening = map(newest_first, ("cameras", "pixels", "whitening"))
    holds = np.tile(1e2 * np.eye(6), (len(window), 1, 1))
    holds[0] = 1e12 * np.eye(6)
    fixed = (unique < 0) | (np.bincount(rows) < _LEAST_OBSERVATIONS)
    observations = Observations(frames, cameras, rows, pixels, whitening)
    bundle = Bundle(optics, observations, poses, holds, fixed=fixed)
    return adjust(bundle, poses, newest_first("points")[firsts], 3).poses
