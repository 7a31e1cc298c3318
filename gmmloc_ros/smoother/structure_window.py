"""The window's landmarks: structure-only optimization, or full bundle adjustment."""

from collections.abc import Sequence

import numpy as np

from gmmloc_ros.arrays import Array
from gmmloc_ros.estimation.bundle import Bundle, adjust, refine_points
from gmmloc_ros.estimation.planes import fuse_planes
from gmmloc_ros.estimation.reprojection import Observations, Optics, isotropic
from gmmloc_ros.smoother.motion_window import Member

_SIGMA_PX = 0.3
_LARGEST_MEAN_CHI2 = 6.0
_LARGEST_RELATIVE_SIGMA = 0.1


def _gather(window: Sequence[Member], name: str) -> Array:
    return np.concatenate([getattr(member.keyframe, name) for member in window])


def _frames(window: Sequence[Member]) -> Array:
    return np.repeat(np.arange(len(window)), [len(member.keyframe.cameras) for member in window])


def retriangulate(window: Sequence[Member], optics: Optics) -> tuple[Array, Array, Array]:
    """Ids, points and covariances of the newest keyframe's temporal landmarks, on their planes."""
    newest = window[-1].keyframe
    ids, firsts = np.unique(newest.temporal_ids, return_index=True)
    ids, firsts = ids[ids >= 0], firsts[ids >= 0]
    if not len(ids):
        return ids, np.empty((0, 3)), np.empty((0, 3, 3))
    observed = _gather(window, "temporal_ids")
    used = np.isin(observed, ids)
    rows = np.searchsorted(ids, observed[used])
    cameras, pixels = _gather(window, "cameras")[used], _gather(window, "pixels")[used]
    observations = Observations(
        _frames(window)[used], cameras, rows, pixels, isotropic(len(rows), _SIGMA_PX)
    )
    poses = np.array([member.map_from_body for member in window])
    free = refine_points(Bundle(optics, observations), poses, newest.points[firsts], 2)
    covariances = np.linalg.inv(free.information + 1e-3 * np.eye(3))
    ranges2 = ((newest.points[firsts] - poses[-1, :3, 3]) ** 2).sum(axis=1)
    sound = np.einsum("nii->n", covariances) < _LARGEST_RELATIVE_SIGMA**2 * ranges2
    sound &= np.bincount(rows, free.chi2) < _LARGEST_MEAN_CHI2 * np.bincount(rows)
    points, covariances, _ = fuse_planes(free.points, covariances, newest.planes[firsts])
    return ids[sound], points[sound], covariances[sound]


def adjust_window(window: Sequence[Member], optics: Optics) -> None:
    """Move the poses and the temporal landmarks together. Prior landmarks and the oldest stay."""
    whitening, ids = _gather(window, "whitening"), _gather(window, "temporal_ids")
    used = np.flatnonzero(whitening.any(axis=(1, 2)))[::-1]  # the newest position of each first
    keys = np.where(ids[used] >= 0, ids[used], -1 - used)
    unique, firsts, rows = np.unique(keys, return_index=True, return_inverse=True)
    whitening = whitening[used]
    whitening[keys >= 0] = np.eye(2) / _SIGMA_PX
    cameras, pixels = _gather(window, "cameras")[used], _gather(window, "pixels")[used]
    observations = Observations(_frames(window)[used], cameras, rows, pixels, whitening)
    poses = np.array([member.map_from_body for member in window])
    holds = np.tile(1e2 * np.eye(6), (len(window), 1, 1))
    holds[0] = 1e12 * np.eye(6)
    planes, points = (
        _gather(window, "planes")[used[firsts]],
        _gather(window, "points")[used[firsts]],
    )
    fixed = (unique < 0) | (np.bincount(rows) < 3)
    adjusted = adjust(Bundle(optics, observations, poses, holds, planes, fixed), poses, points, 3)
    for member, pose in zip(window, adjusted.poses, strict=True):
        member.map_from_body = pose
