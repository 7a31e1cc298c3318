"""Packing keyframes and tracks into the columns of a visual structure."""

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from gmmloc_ros.arrays import Array
from gmmloc_ros.config.mapping import MappingSettings
from gmmloc_ros.mapping.adjustment import AdjustedPoses
from gmmloc_ros.mapping.landmarks import SAME_CORNER_PX, LandmarkTracks
from gmmloc_ros.mapping.views import View, ViewSet
from gmmloc_ros.maps.structure import DESCRIPTOR_SCALE, VisualStructure

_NO_POINTS = np.empty((0, 3))


def assemble(
    views: ViewSet,
    held: AdjustedPoses,
    tracks: LandmarkTracks,
    settings: MappingSettings,
    earlier_points: Array = _NO_POINTS,
) -> VisualStructure:
    """Images that observe nothing are left out.

    Observations count the `earlier_points` (N, 3) of a structure to be joined before their own.
    """
    tracks = tracks.keep_observations(np.argsort(tracks.views, kind="stable"))
    used = used_views(tracks)
    kept = [views.all[row] for row in used]
    starts = np.append(np.searchsorted(tracks.views, used), len(tracks.views))
    poses = views.map_from_cameras(held.map_from_body)[used]
    landmarks, observed = tracks.landmarks, tracks.observations.points
    rows, pixels = (
        np.split(observed, starts[1:-1]),
        np.split(tracks.observations.pixels, starts[1:-1]),
    )
    described = list(map(_described, kept, rows, pixels))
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
        observation_landmarks=observed.astype(np.int32),
        observation_pixels=tracks.observations.pixels.astype(np.float32),
        feature_starts=np.cumsum([0] + [len(seen) for seen, _ in described], dtype=np.int64),
        feature_landmarks=np.concatenate([seen for seen, _ in described]).astype(np.int32),
        feature_descriptors=np.concatenate([descriptors for _, descriptors in described]),
        patch_keyframes=np.searchsorted(used, tracks.anchors).astype(np.int32),
        patch_images=landmarks.patches,
        patch_centres=landmarks.centres,
        patch_jacobians=landmarks.jacobians,
        landmark_misses=np.zeros(len(landmarks.points), np.uint8),
    )


def used_views(tracks: LandmarkTracks) -> Array:
    """The views that become keyframes, in their order."""
    return np.union1d(tracks.views, tracks.anchors)


def covisibility(starts: Array, observed: Array, least: int) -> tuple[Array, Array]:
    """For each keyframe, those that share at least so many landmarks, as starts and indices."""
    seen = sparse.csr_matrix((np.ones(len(observed), np.int32), observed, starts))
    joined = (seen @ seen.T) >= least
    joined.sort_indices()
    return joined.indptr.astype(np.int64), joined.indices.astype(np.int32)


def _described(view: View, landmarks: Array, pixels: Array) -> tuple[Array, Array]:
    """The landmarks at the view's corners, and those corners' descriptors as int8."""
    distances, nearest = KDTree(pixels).query(view.pixels)
    close = distances < SAME_CORNER_PX
    scaled = np.rint(view.descriptors.load()[close] * DESCRIPTOR_SCALE)
    return landmarks[nearest[close]], scaled.clip(-127, 127).astype(np.int8)
