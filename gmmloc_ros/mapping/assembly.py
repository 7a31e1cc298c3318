"""Packing keyframes and tracks into the columns of a visual structure."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from gmmloc_ros.arrays import Array
from gmmloc_ros.config.mapping import MappingSettings
from gmmloc_ros.estimation.measuring import Landmarks
from gmmloc_ros.mapping.landmarks.patches import SAME_CORNER_PX, nearest_pixels
from gmmloc_ros.mapping.landmarks.tracks import LandmarkTracks
from gmmloc_ros.mapping.poses.adjustment import AdjustedPoses
from gmmloc_ros.mapping.views import View, ViewSet
from gmmloc_ros.mapping.work.spool import GrowingColumn
from gmmloc_ros.mapping.work.workshop import Workshop
from gmmloc_ros.maps.structure import DESCRIPTOR_SCALE, VisualStructure

_NO_POINTS = np.empty((0, 3))


class _Gathered(NamedTuple):
    """All landmarks and their `anchors` (L,), and the observations (O,) sorted by their `views`."""

    landmarks: Landmarks
    anchors: Array
    views: Array
    observed: Array
    pixels: Array


def assemble(
    views: ViewSet,
    held: AdjustedPoses,
    places: Iterable[LandmarkTracks],
    settings: MappingSettings,
    work: Workshop,
    earlier_points: Array = _NO_POINTS,
) -> VisualStructure:
    """Images that observe nothing are left out. Patches and descriptors stay on disk.

    Observations count the `earlier_points` (N, 3) of a structure to be joined before their own.
    """
    work.progress("Assembling the map", 0, 0)
    landmarks, anchors, observers, observed, pixels = _gather(places, work)
    used = np.union1d(np.flatnonzero(np.bincount(observers)), anchors)
    kept = [views.all[row] for row in used]
    starts = np.append(np.searchsorted(observers, used.astype(np.int32)), len(observers))
    poses = views.map_from_cameras(held.map_from_body)[used]
    rows = np.split(observed, starts[1:-1])
    described, descriptors = [], GrowingColumn(work.spool.folder)
    for seen, found in map(_described, kept, rows, np.split(pixels, starts[1:-1])):
        described.append(seen)
        descriptors.append(found)
    points = np.vstack([earlier_points, landmarks.points])
    depths = [
        np.median(np.linalg.norm(points[seen] - pose[:3, 3], axis=1)) if len(seen) else 1
        for seen, pose in zip(rows, poses, strict=True)
    ]
    covisible_starts, covisible = covisibility(starts, observed, settings.covisible_landmarks)
    return VisualStructure(
        cameras=views.cameras,
        position_sigma_m=held.position_sigma_m,
        rotation_sigma_rad=held.rotation_sigma_rad,
        vocabulary=views.vocabulary,
        keyframe_stamps_ns=np.array([view.stamp_ns for view in kept], np.int64),
        keyframe_names=np.array([view.name for view in kept]),
        keyframe_cameras=views.camera_rows[used].astype(np.int32),
        keyframe_poses=poses,
        keyframe_depths_m=np.array(depths, np.float32),
        keyframe_descriptors=views.global_descriptors[used],
        keyframe_starts=starts.astype(np.int64),
        covisible_starts=covisible_starts,
        covisible_keyframes=covisible,
        landmark_points=landmarks.points,
        landmark_normals=landmarks.normals,
        landmark_covariances=landmarks.covariances,
        observation_landmarks=observed,
        observation_pixels=pixels,
        feature_starts=np.cumsum([0, *map(len, described)], dtype=np.int64),
        feature_landmarks=np.concatenate(described),
        feature_descriptors=descriptors.finish(),
        patch_keyframes=np.searchsorted(used, anchors).astype(np.int32),
        patch_images=landmarks.patches,
        patch_centres=landmarks.centres,
        patch_jacobians=landmarks.jacobians,
        landmark_misses=np.zeros(len(landmarks.points), np.uint8),
    )


def _gather(places: Iterable[LandmarkTracks], work: Workshop) -> _Gathered:
    patches, count = GrowingColumn(work.spool.folder), 0
    small, anchors, views, observed, pixels = [], [], [], [], []
    for tracks in places:
        patches.append(tracks.landmarks.patches)
        small.append(tracks.landmarks._replace(patches=np.empty(0)))
        anchors.append(tracks.anchors)
        views.append(tracks.views.astype(np.int32))
        observed.append((tracks.observations.points + count).astype(np.int32))
        pixels.append(tracks.observations.pixels.astype(np.float32))
        count += len(tracks.anchors)
    landmarks = Landmarks(*map(np.concatenate, zip(*small, strict=True)))
    order = np.argsort(np.concatenate(views), kind="stable")
    return _Gathered(
        landmarks._replace(patches=patches.finish()),
        np.concatenate(anchors),
        *(np.concatenate(column)[order] for column in (views, observed, pixels)),
    )


def covisibility(starts: Array, observed: Array, least: int) -> tuple[Array, Array]:
    """For each keyframe, those that share at least so many landmarks, as starts and indices."""
    seen = sparse.csr_matrix((np.ones(len(observed), np.int32), observed, starts))
    joined = (seen @ seen.T) >= least
    joined.sort_indices()
    return joined.indptr.astype(np.int64), joined.indices.astype(np.int32)


def _described(view: View, landmarks: Array, pixels: Array) -> tuple[Array, Array]:
    """The landmarks at the view's corners, and those corners' descriptors as int8."""
    distances, nearest = nearest_pixels(pixels, view.pixels)
    close = distances < SAME_CORNER_PX
    scaled = np.rint(view.descriptors.load()[close] * DESCRIPTOR_SCALE)
    return landmarks[nearest[close]], scaled.clip(-127, 127).astype(np.int8)
