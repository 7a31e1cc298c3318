"""The visual structure: keyframes, landmarks and the observations that join them, as columns."""

from dataclasses import dataclass

import numpy as np

from gmmloc_ros.arrays import Array
from gmmloc_ros.geometry.camera import Camera

PATCH_PX = 32
DESCRIPTOR_SCALE = 254.0
"""A stored int8 descriptor is the unit descriptor times this, clipped."""


@dataclass(frozen=True, eq=False)
class VisualStructure:
    """K keyframes (one image each), L landmarks, O observations sorted by keyframe, P patches.

    A patch is the keyframe's image cut at `floor(pixel) - 15`. Its Jacobian is the derivative of
    that pixel by the landmark's position in the map, which is all that warping it needs.
    """

    cameras: tuple[Camera, ...]
    position_sigma_m: float  # how well the keyframes agree with the map's frame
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
    observation_descriptors: Array  # (O, D) int8
    observation_patches: Array  # (O,) int32, into the patches, or -1
    patch_images: Array  # (P, 32, 32) uint8
    patch_jacobians: Array  # (P, 2, 3) float32

    def observations_of(self, keyframes: Array) -> Array:
        """The indices of all observations that these keyframes made."""
        starts = self.keyframe_starts
        ranges = [np.arange(starts[k], starts[k + 1]) for k in keyframes]
        return np.concatenate(ranges) if ranges else np.empty(0, np.int64)

    def covisible_clusters(self, keyframes: Array) -> list[Array]:
        """Split keyframes into groups joined by shared landmarks, in order of first mention."""
        remaining, clusters = [int(k) for k in keyframes], []
        while remaining:
            cluster = [remaining.pop(0)]
            for member in cluster:
                start, end = self.covisible_starts[member : member + 2]
                neighbours = set(self.covisible_keyframes[start:end].tolist())
                cluster += [k for k in remaining if k in neighbours]
                remaining = [k for k in remaining if k not in neighbours]
            clusters.append(np.array(cluster))
        return clusters
