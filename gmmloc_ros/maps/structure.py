"""The visual structure: keyframes, landmarks and the observations that join them, as columns."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np

from gmmloc_ros.arrays import Array
from gmmloc_ros.geometry.camera import Camera

PATCH_PX = 32
LEAST_POSITION_SIGMA_M, LEAST_ROTATION_SIGMA_RAD = 1e-4, 2e-5
DESCRIPTOR_SCALE = 254.0
"""A stored int8 descriptor is the unit descriptor times this, clipped."""


@dataclass(frozen=True, eq=False)
class VisualStructure:
    """K keyframes (one image each), L landmarks, O observations and F described features.

    Observations and features are sorted by keyframe. Each landmark has one patch, cut from the
    keyframe that found it. The patch's Jacobian is the derivative of its pixel by the landmark's
    position in the map, which is all that warping it needs. Landmarks at the very same point are
    appearances of one spot, from different flights.

    The two sigmas are the error, along each axis, of the map's frame near its keyframes.

    A map that was opened lazily has `lazy_checks` for its largest columns. Reach their rows through
    `descriptors_of` and `check_patches`.
    """

    cameras: tuple[Camera, ...]
    position_sigma_m: float
    rotation_sigma_rad: float
    vocabulary: Array  # (C, D) float32; empty for a retrieval that needs none
    keyframe_stamps_ns: Array  # (K,) int64
    keyframe_names: Array  # (K,) str, the image's path within its recording
    keyframe_cameras: Array  # (K,) int32, into `cameras`
    keyframe_poses: Array  # (K, 4, 4) float64, map from camera
    keyframe_depths_m: Array  # (K,) float32, median range of its landmarks
    keyframe_descriptors: Array  # (K, G) float32, unit
    keyframe_starts: Array  # (K + 1,) int64, into the observations
    covisible_starts: Array  # (K + 1,) int64, into `covisible_keyframes`
    covisible_keyframes: Array  # (E,) int32
    landmark_points: Array  # (L, 3) float64
    landmark_normals: Array  # (L, 3) float32, unit
    landmark_covariances: Array  # (L, 3, 3) float32
    observation_landmarks: Array  # (O,) int32
    observation_pixels: Array  # (O, 2) float32
    feature_starts: Array  # (K + 1,) int64, into the features
    feature_landmarks: Array  # (F,) int32
    feature_descriptors: Array  # (F, D) int8
    patch_keyframes: Array  # (L,) int32
    patch_images: Array  # (L, 32, 32) uint8
    patch_centres: Array  # (L, 2) float32, the landmark's pixel within its patch
    patch_jacobians: Array  # (L, 2, 3) float32
    landmark_misses: Array  # (L,) uint8, the last flights in a row that looked for it in vain
    lazy_checks: Mapping[str, Callable[[Array], None]] = field(
        default_factory=dict, metadata={"stored": False}
    )

    @classmethod
    def empty(cls) -> "VisualStructure":
        """That of a map with nothing but a scan, whose frame is the scan's own."""
        return cls(
            cameras=(),
            position_sigma_m=LEAST_POSITION_SIGMA_M,
            rotation_sigma_rad=LEAST_ROTATION_SIGMA_RAD,
            vocabulary=np.empty((0, 0), np.float32),
            keyframe_stamps_ns=np.empty(0, np.int64),
            keyframe_names=np.empty(0, "U1"),
            keyframe_cameras=np.empty(0, np.int32),
            keyframe_poses=np.empty((0, 4, 4)),
            keyframe_depths_m=np.empty(0, np.float32),
            keyframe_descriptors=np.empty((0, 0), np.float32),
            keyframe_starts=np.zeros(1, np.int64),
            covisible_starts=np.zeros(1, np.int64),
            covisible_keyframes=np.empty(0, np.int32),
            landmark_points=np.empty((0, 3)),
            landmark_normals=np.empty((0, 3), np.float32),
            landmark_covariances=np.empty((0, 3, 3), np.float32),
            observation_landmarks=np.empty(0, np.int32),
            observation_pixels=np.empty((0, 2), np.float32),
            feature_starts=np.zeros(1, np.int64),
            feature_landmarks=np.empty(0, np.int32),
            feature_descriptors=np.empty((0, 0), np.int8),
            patch_keyframes=np.empty(0, np.int32),
            patch_images=np.empty((0, PATCH_PX, PATCH_PX), np.uint8),
            patch_centres=np.empty((0, 2), np.float32),
            patch_jacobians=np.empty((0, 2, 3), np.float32),
            landmark_misses=np.empty(0, np.uint8),
        )

    @property
    def is_empty(self) -> bool:
        return not len(self.landmark_points)

    def features_of(self, keyframes: Array) -> Array:
        """The indices of all described features of these keyframes."""
        starts = self.feature_starts
        return np.concatenate([np.arange(starts[row], starts[row + 1]) for row in keyframes])

    def descriptors_of(self, features: Array) -> Array:
        """The unit descriptors (N, D) of these features, as float32."""
        self._check("feature_descriptors", features)
        return self.feature_descriptors.take(features, axis=0) / np.float32(DESCRIPTOR_SCALE)

    def check_patches(self, landmarks: Array) -> None:
        """Raise MapError if the patch of any of these landmarks (N,) is damaged."""
        self._check("patch_images", landmarks)

    def neighbours_of(self, keyframe: int) -> Array:
        """The keyframes that share landmarks with this one."""
        start, end = self.covisible_starts[keyframe : keyframe + 2]
        return self.covisible_keyframes[start:end]

    def covisible_clusters(self, keyframes: Array) -> list[Array]:
        """Split keyframes into groups joined by shared landmarks, in order of first mention."""
        remaining, clusters = [int(k) for k in keyframes], []
        while remaining:
            cluster = [remaining.pop(0)]
            for member in cluster:
                neighbours = set(self.neighbours_of(member).tolist())
                cluster += [k for k in remaining if k in neighbours]
                remaining = [k for k in remaining if k not in neighbours]
            clusters.append(np.array(cluster))
        return clusters

    def _check(self, column: str, rows: Array) -> None:
        if column in self.lazy_checks:
            self.lazy_checks[column](rows)
