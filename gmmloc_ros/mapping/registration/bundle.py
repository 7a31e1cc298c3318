"""Moving a visual structure: by a similarity, and by adjusting it against the scan's planes."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from gmmloc_ros.arrays import Array
from gmmloc_ros.config import Settings
from gmmloc_ros.estimation.bundle import Bundle, adjust, refine_points
from gmmloc_ros.estimation.reprojection import MEDIAN_CHI2, Observations, Optics, isotropic
from gmmloc_ros.geometry.poses import transform
from gmmloc_ros.mapping.landmarks.tracks import PointTracks
from gmmloc_ros.mapping.registration.fit import scale_of, spread_evenly
from gmmloc_ros.mapping.scan.surface import Surface
from gmmloc_ros.maps.mixture import MAD_TO_SIGMA
from gmmloc_ros.maps.structure import VisualStructure
from gmmloc_ros.progress import Progress

_ROUNDS, _TIGHTENING = 6, 2.5
_PLANE_SCATTERS = 0.7  # the rest of the scatter is the points' own, which their images account for
_POINTS_PER_KEYFRAME = 25  # enough to hold the poses; the others follow them
_LEAST_POINTS = 4000
_LEAST_PER_KEYFRAME = 30
_POSE_SIGMAS = np.repeat([0.1, 0.3], 3)  # rad, m: these hold only what nothing else does
_LEAST_SIGMA_PX = 0.1


def place(structure: VisualStructure, placement: Array) -> VisualStructure:
    """The structure after a similarity (4, 4)."""
    poses = placement @ structure.keyframe_poses
    poses[:, :3, :3] /= scale_of(placement)
    return _moved(structure, poses, transform(placement, structure.landmark_points))


def same_frames(structure: VisualStructure) -> Array:
    """For each keyframe (K,), the first one that the same rig took together with it."""
    _, first, group = np.unique(
        structure.keyframe_stamps_ns, return_index=True, return_inverse=True
    )
    bodies = structure.keyframe_poses @ np.linalg.inv(_mounts(structure))
    rigid = abs(bodies - bodies[first[group]]).max(axis=(1, 2)) < 1e-6
    return np.where(rigid, first[group], np.arange(len(bodies)))


def bend_onto(
    structure: VisualStructure,
    leaders: Array,
    surface: Surface,
    settings: Settings,
    progress: Progress,
) -> VisualStructure:
    """Bundle adjustment with point-to-plane terms. Keyframes move with their `leaders` (K,)."""
    firsts, frames = np.unique(leaders, return_inverse=True)
    mounts, optics = _mounts(structure), Optics.of(structure.cameras)
    given = (structure.keyframe_poses @ np.linalg.inv(mounts))[firsts]
    keyframes = np.repeat(np.arange(len(leaders)), np.diff(structure.keyframe_starts))
    seen = _observations(structure, keyframes, frames, optics, given)
    everything = Bundle(optics, seen)
    tracks, slack_m = PointTracks(structure.landmark_points, seen), 2 * settings.scan.on_surface_m
    poses = adjust_to_surface(optics, [lambda: tracks], given, surface, slack_m, progress)
    cameras = poses[frames] @ mounts
    # The map keeps no weights for its observations, so each landmark takes only the change in its
    # unweighted triangulation, and not that triangulation itself.
    before = refine_points(everything, given, structure.landmark_points, 2).points
    after = refine_points(everything, poses, _carried(structure, cameras, before), 2).points
    bent = _moved(structure, cameras, structure.landmark_points + after - before)
    sigma_m = scatter_about(surface, bent.landmark_points, bent.landmark_covariances)
    depth = float(np.median(bent.keyframe_depths_m))
    return replace(bent, position_sigma_m=sigma_m, rotation_sigma_rad=sigma_m / depth)


def adjust_to_surface(
    optics: Optics,
    places: Sequence[Callable[[], PointTracks]],
    given: Array,
    surface: Surface,
    slack_m: float,
    progress: Progress,
) -> Array:
    """The poses (F, 4, 4) after bundle adjustment with point-to-plane terms.

    The planes hold by `slack_m` at first, and in the end by the points' scatter about them.
    """
    anchors, observations = _anchors(places, len(given))
    visual = Bundle(optics, observations)
    information = np.tile(np.diag(_POSE_SIGMAS**-2.0), (len(given), 1, 1))
    held = replace(visual, prior_poses=given, prior_information=information)
    poses = given
    for done in range(_ROUNDS):
        # Judged where vision alone puts them, or the planes would confirm themselves.
        anchors = refine_points(visual, poses, anchors, 2).points
        planes = _planes(surface, anchors, slack_m / _TIGHTENING**done)
        fitted = adjust(replace(held, planes=planes), poses, anchors, 2)
        poses, anchors = fitted.poses, fitted.points
        progress("Adjusting to the scan", done + 1, _ROUNDS)
    return poses


def scatter_about(surface: Surface, points: Array, covariances: Array) -> float:
    """The sigma of the surer half of the landmarks (N, 3) about the scan."""
    variances = np.einsum("nii->n", covariances)
    surest = points[variances <= np.median(variances)]
    return MAD_TO_SIGMA * float(np.median(surface.nearest(surest).distances))


def _mounts(structure: VisualStructure) -> Array:
    mounts = np.array([camera.body_from_camera for camera in structure.cameras])
    return mounts[structure.keyframe_cameras]


def _observations(
    structure: VisualStructure, keyframes: Array, frames: Array, optics: Optics, poses: Array
) -> Observations:
    """All observations, whitened by the error that they typically have."""
    seen = Observations(
        frames[keyframes],
        structure.keyframe_cameras[keyframes],
        structure.observation_landmarks,
        structure.observation_pixels.astype(float),
        isotropic(len(keyframes), 1.0),
    )
    squared = refine_points(Bundle(optics, seen), poses, structure.landmark_points, 0).squared_px
    sigma_px = max(float(np.sqrt(np.median(squared) / MEDIAN_CHI2)), _LEAST_SIGMA_PX)
    return seen._replace(whitening=seen.whitening / sigma_px)


def _anchors(places: Sequence[Callable[[], PointTracks]], frame_count: int) -> PointTracks:
    """Long tracks all over the map, and all that a sparse keyframe sees."""
    loaded = (load() for load in places)
    points, lengths = zip(*((tracks.points, tracks.counts) for tracks in loaded), strict=True)
    budget = max(_POINTS_PER_KEYFRAME * frame_count, _LEAST_POINTS)
    chosen = np.zeros(sum(map(len, points)), bool)
    chosen[spread_evenly(np.concatenate(points), -np.concatenate(lengths), budget)] = True
    masks = np.split(chosen, np.cumsum([len(each) for each in points[:-1]], dtype=int))
    held = np.zeros(frame_count)
    for load, mask in zip(places, masks, strict=True):
        seen = load().observations
        held += np.bincount(seen.poses, mask[seen.points], frame_count)
    kept = []
    for load, mask in zip(places, masks, strict=True):
        tracks = load()
        seen = tracks.observations
        mask[seen.points[held[seen.poses] < _LEAST_PER_KEYFRAME]] = True
        kept.append(tracks.keep(mask))
    return PointTracks.join(kept)


def _planes(surface: Surface, points: Array, slack_m: float) -> Array:
    """Each point's plane as `Bundle` takes it, as firm as the points' scatter allows."""
    mixture, nearest = surface.mixture, surface.nearest(points)
    misfit = MAD_TO_SIGMA * float(np.median(nearest.distances))
    sigmas = np.hypot(
        mixture.sigmas_m[nearest.components, 0], max(_PLANE_SCATTERS * misfit, slack_m)
    )
    normals = mixture.normals[nearest.components]
    offsets = nearest.heights - np.einsum("ni,ni->n", normals, points)
    weights = (nearest.distances < 3 * np.maximum(sigmas, misfit)) / sigmas
    return np.column_stack([normals, offsets]) * weights[:, None]


def _carried(structure: VisualStructure, poses: Array, points: Array) -> Array:
    """Landmarks (L, 3), each moved with the keyframe that found it to its pose (K, 4, 4)."""
    moves = (poses @ np.linalg.inv(structure.keyframe_poses))[structure.patch_keyframes]
    return np.einsum("nij,nj->ni", moves[:, :3, :3], points) + moves[:, :3, 3]


def _moved(structure: VisualStructure, poses: Array, points: Array) -> VisualStructure:
    """New poses and points, with all that depends on them turned and scaled to match."""
    old, anchors = structure.keyframe_poses, structure.patch_keyframes
    rotations = (poses[:, :3, :3] @ old[:, :3, :3].transpose(0, 2, 1))[anchors]
    before = np.linalg.norm(structure.landmark_points - old[anchors, :3, 3], axis=1)
    growth = (np.linalg.norm(points - poses[anchors, :3, 3], axis=1) / before)[:, None, None]
    scale, back = float(np.median(growth)), rotations.transpose(0, 2, 1)
    covariances = rotations @ structure.landmark_covariances @ back * growth**2
    normals = np.einsum("nij,nj->ni", rotations, structure.landmark_normals)
    return replace(
        structure,
        position_sigma_m=structure.position_sigma_m * scale,
        keyframe_poses=poses,
        keyframe_depths_m=structure.keyframe_depths_m * np.float32(scale),
        landmark_points=points,
        landmark_normals=normals.astype(np.float32),
        landmark_covariances=covariances.astype(np.float32),
        patch_jacobians=(structure.patch_jacobians @ back / growth).astype(np.float32),
    )
