"""Rough poses from descriptor matches between an image and the map's keyframes."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from gmmloc_ros.arrays import Array, Pose
from gmmloc_ros.config.relocalizer import RelocalizerSettings
from gmmloc_ros.estimation.visibility import rank_keyframes
from gmmloc_ros.features.base import Features
from gmmloc_ros.features.matching import match_mutual, match_nearby
from gmmloc_ros.geometry.camera import Camera
from gmmloc_ros.geometry.poses import invert, transform
from gmmloc_ros.maps.structure import VisualStructure
from gmmloc_ros.relocalizer.pnp import propose_poses

_NEIGHBOURS, _SHARED_NEIGHBOURS = 10, 3
_GUIDING_KEYFRAMES = 8
_GUIDED_RADIUS_RAD = 0.07


@dataclass(frozen=True)
class Proposal:
    """A pose, and the `landmarks` (N,) whose descriptor matches support it."""

    map_from_body: Pose
    landmarks: Array


class Proposer:
    def __init__(
        self,
        structure: VisualStructure,
        camera: Camera,
        min_similarity: float,
        settings: RelocalizerSettings,
    ) -> None:
        self._structure, self._camera = structure, camera
        self._min_similarity, self._settings = min_similarity, settings
        # Filtered matches lack some true ones, and guided ones agree by chance more easily.
        self._filtered = settings.model_copy(update={"min_matches": settings.min_matches * 2 // 3})
        self._guided = settings.model_copy(update={"ransac_error_px": settings.ransac_error_px / 2})

    def from_cluster(
        self, features: Features, keyframes: Array, briefly: bool
    ) -> Iterator[Proposal]:
        """Match covisible keyframes as one."""
        return self._solve(*self._match(features, keyframes), self._settings, briefly)

    def from_each(self, features: Features, keyframes: Array) -> Iterator[Proposal]:
        """Match each keyframe alone, for a view of which little is recognized.

        RANSAC would not find so few true matches among the rest. But true ones have neighbours in
        the image that are also their neighbours in the map, so only those are kept.
        """
        for keyframe in keyframes:
            landmarks, pixels = self._match(features, keyframe[None])
            kept = _keep_their_neighbours(pixels, self._structure.landmark_points[landmarks])
            yield from self._solve(landmarks[kept], pixels[kept], self._filtered)

    def guided_by(self, features: Features, proposal: Proposal) -> Iterator[Proposal]:
        """Match again, only near where a pose expects each landmark.

        A pose from one corner of the image, or from a thing that has moved, is too rough for the
        patches elsewhere. It is still good enough for this.
        """
        structure, camera = self._structure, self._camera
        map_from_camera = proposal.map_from_body @ camera.body_from_camera
        poses, depths_m = structure.keyframe_poses, structure.keyframe_depths_m
        keyframes = rank_keyframes(poses, depths_m, map_from_camera, _GUIDING_KEYFRAMES)
        rows = structure.features_of(keyframes)
        points = structure.landmark_points[structure.feature_landmarks[rows]]
        expected = camera.project(transform(invert(map_from_camera), points))
        inside = camera.contains(expected)
        ours, theirs = match_nearby(
            features.descriptors,
            features.pixels,
            structure.descriptors_of(rows[inside]),
            expected[inside],
            _GUIDED_RADIUS_RAD * camera.focal_px,
            self._min_similarity,
        )
        landmarks = structure.feature_landmarks[rows[inside][theirs]]
        return self._solve(landmarks, features.pixels[ours], self._guided)

    def _match(self, features: Features, keyframes: Array) -> tuple[Array, Array]:
        """Landmarks (N,), and the image's pixels (N, 2) that match them."""
        rows = self._structure.features_of(keyframes)
        mapped = self._structure.descriptors_of(rows)
        ours, theirs = match_mutual(features.descriptors, mapped, self._min_similarity)
        return self._structure.feature_landmarks[rows[theirs]], features.pixels[ours]

    def _solve(
        self, landmarks: Array, pixels: Array, settings: RelocalizerSettings, briefly: bool = False
    ) -> Iterator[Proposal]:
        points = self._structure.landmark_points[landmarks]
        for pose, inliers in propose_poses(self._camera, pixels, points, settings, briefly):
            yield Proposal(pose, landmarks[inliers])


def _keep_their_neighbours(pixels: Array, points: Array) -> Array:
    """A mask (N,) of the matches that have some of the same nearest matches on both sides."""
    if len(pixels) <= _NEIGHBOURS:
        return np.ones(len(pixels), bool)
    return (_neighbours(pixels) & _neighbours(points)).sum(axis=1) > _SHARED_NEIGHBOURS


def _neighbours(places: Array) -> Array:
    """A mask (N, N) of each row's nearest rows, itself included."""
    centred = (places - places.mean(axis=0)).astype(np.float32)
    distances = (centred**2).sum(axis=1) - 2 * centred @ centred.T  # but for a constant in each row
    return distances <= np.partition(distances, _NEIGHBOURS, axis=1)[:, _NEIGHBOURS, None]
