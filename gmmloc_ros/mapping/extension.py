"""Adding what another flight saw to a visual structure."""

import logging
from collections.abc import Iterable
from dataclasses import fields, replace

import numpy as np
from scipy.spatial import KDTree

from gmmloc_ros.arrays import Array
from gmmloc_ros.config import Settings
from gmmloc_ros.estimation.measuring import Finds, Landmarks, Search
from gmmloc_ros.estimation.visibility import NOTHING_SEEN, visible_landmarks
from gmmloc_ros.features.base import Describer
from gmmloc_ros.mapping.assembly import assemble, covisibility, used_views
from gmmloc_ros.mapping.posed import PosedFrame
from gmmloc_ros.mapping.views import View
from gmmloc_ros.mapping.visual import finish, prepare, worker_pool
from gmmloc_ros.maps.structure import VisualStructure
from gmmloc_ros.progress import Progress, silent

_log = logging.getLogger(__name__)
_LEAST_NEWS = 25  # landmarks that the map lacked, for an image to be worth a keyframe


def extend_structure(
    old: VisualStructure,
    frames: Iterable[PosedFrame],
    describer: Describer,
    settings: Settings,
    progress: Progress = silent,
) -> VisualStructure:
    """Grow landmarks only where an image shows none of the old ones. Old rows keep their places."""
    with worker_pool(settings) as pool:
        views, held, triangulator = prepare(frames, describer, settings, pool, progress)
        known = []
        for row, pose in enumerate(views.map_from_cameras(held.map_from_body)):
            finds, covered = _already_mapped(old, views.all[row], pose, settings)
            triangulator.reserve(row, covered)
            known.append(finds)
        held, tracks = finish(
            views, held, triangulator.triangulate(pool, progress), settings.mapping, progress
        )
    worthwhile = np.bincount(tracks.views, minlength=len(views)) >= _LEAST_NEWS
    tracks = tracks.keep_observations(worthwhile[tracks.views])
    tracks = tracks.keep(worthwhile[tracks.anchors] & (tracks.counts >= 2))
    if not len(tracks.anchors):
        _log.warning("the flight saw nothing that the map lacks")
        return old
    new = assemble(views, held, tracks, describer.retrieval, old.vocabulary, settings.mapping)
    new = _also_observing(new, [known[row] for row in used_views(tracks)], len(old.landmark_points))
    return join_structures(old, new, settings.mapping.covisible_landmarks)


def _already_mapped(
    old: VisualStructure, view: View, pose: Array, settings: Settings
) -> tuple[Finds, Array]:
    """The old landmarks that a view shows, and which of its features (N,) lie close to one."""
    rows, costs = visible_landmarks(
        old, view.camera, pose, settings.alignment.keyframes, NOTHING_SEEN
    )
    search = Search(view.pyramid, view.camera, pose, settings.alignment)
    finds = search.find(Landmarks.of(old), rows[np.argsort(costs)], search.quota(4, 8))
    return finds, KDTree(finds.pixels).query(view.features.pixels)[0] < search.cell_px / 2


def _also_observing(new: VisualStructure, known: list[Finds], old_count: int) -> VisualStructure:
    """Tie each new keyframe to old landmarks, by the negative rows that joining makes right."""
    counts = [len(finds.rows) for finds in known]
    at = np.repeat(new.keyframe_starts[1:], counts)
    rows = np.concatenate([finds.rows for finds in known]) - old_count
    pixels = np.concatenate([finds.pixels for finds in known])
    return replace(
        new,
        keyframe_starts=new.keyframe_starts + np.cumsum([0, *counts]),
        observation_landmarks=np.insert(new.observation_landmarks, at, rows),
        observation_pixels=np.insert(new.observation_pixels, at, pixels, axis=0),
    )


def join_structures(first: VisualStructure, second: VisualStructure, least: int) -> VisualStructure:
    """Two structures of one frame and one vocabulary as one. `least` is as in `covisibility`."""
    landmarks = len(first.landmark_points)
    offsets = {
        "keyframe_cameras": len(first.cameras),
        "keyframe_starts": len(first.observation_landmarks),
        "feature_starts": len(first.feature_landmarks),
        "observation_landmarks": landmarks,
        "feature_landmarks": landmarks,
        "patch_keyframes": len(first.keyframe_poses),
    }
    columns = {}
    for name in (field.name for field in fields(first)):
        if name.startswith(("keyframe_", "landmark_", "observation_", "feature_", "patch_")):
            added = getattr(second, name)[1 if name.endswith("_starts") else 0 :]
            added = added + offsets[name] if name in offsets else added
            columns[name] = np.concatenate([getattr(first, name), added])
    starts, keyframes = covisibility(
        columns["keyframe_starts"], columns["observation_landmarks"], least
    )
    return replace(
        first,
        cameras=first.cameras + second.cameras,
        position_sigma_m=max(first.position_sigma_m, second.position_sigma_m),
        rotation_sigma_rad=max(first.rotation_sigma_rad, second.rotation_sigma_rad),
        covisible_starts=starts,
        covisible_keyframes=keyframes,
        **columns,
    )
