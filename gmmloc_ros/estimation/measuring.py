"""Finding landmarks in an image whose pose is roughly known."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import cv2
import numpy as np

from gmmloc_ros.arrays import Array, Image, Pose, read_only
from gmmloc_ros.config.localization import AlignmentSettings
from gmmloc_ros.estimation.alignment import FOUND, MISSED, align_landmarks
from gmmloc_ros.geometry.camera import Camera
from gmmloc_ros.geometry.poses import invert
from gmmloc_ros.maps.structure import PATCH_PX, VisualStructure

Pyramid = tuple[Image, Image]


def make_pyramid(image: Image) -> Pyramid:
    """The image and its half, whose pixel (u, v) is the image's (2u, 2v)."""
    image = np.require(image, np.uint8, ["C", "W"])
    return image, cv2.pyrDown(image)


def practice_image(camera: Camera) -> Image:
    """Random blocks, whose corners give every loop something to do while it warms up."""
    blocks = np.random.default_rng(0).integers(0, 256, (24, 32), np.uint8)
    return cv2.resize(blocks, (camera.width, camera.height), interpolation=cv2.INTER_NEAREST)


class Landmarks(NamedTuple):
    """The columns that alignment reads, with the shapes and types of `VisualStructure`."""

    points: Array
    normals: Array
    covariances: Array
    patches: Array
    centres: Array
    jacobians: Array

    @classmethod
    def of(cls, s: VisualStructure) -> "Landmarks":
        shape = s.landmark_points, s.landmark_normals, s.landmark_covariances
        return cls(*shape, s.patch_images, s.patch_centres, s.patch_jacobians)

    @classmethod
    def cut(
        cls, image: Image, camera: Camera, map_from_camera: Pose, pixels: Array, ranges_m: Array
    ) -> "Landmarks":
        """New landmarks along the rays of `pixels` (N, 2), facing the camera."""
        bearings = camera.unproject(pixels)
        rotation, origin = map_from_camera[:3, :3], map_from_camera[:3, 3]
        rays = bearings @ rotation.T
        jacobians = camera.project_with_jacobians(bearings * ranges_m[:, None])[1] @ rotation.T
        corners = np.floor(pixels).astype(int) - (PATCH_PX // 2 - 1)
        us = (corners[:, :1] + np.arange(PATCH_PX)).clip(0, camera.width - 1)
        vs = (corners[:, 1:] + np.arange(PATCH_PX)).clip(0, camera.height - 1)
        return cls(
            origin + rays * ranges_m[:, None],
            (-rays).astype(np.float32),
            np.zeros((len(pixels), 3, 3), np.float32),
            image[vs[:, :, None], us[:, None, :]],
            (pixels - corners).astype(np.float32),
            jacobians.astype(np.float32),
        )

    def take(self, rows: Array) -> "Landmarks":
        return Landmarks(*(column[rows] for column in self))


@dataclass(frozen=True)
class Finds:
    """The landmarks `rows` (N,) that were found, and the `missed` ones that were looked for.

    `whitening` (N, 2, 2) turns a pixel error into sigmas, and includes the landmark's own error.
    """

    rows: Array
    pixels: Array
    whitening: Array
    correlations: Array
    missed: Array


@dataclass(frozen=True)
class Search:
    """One image to look in.

    `smear` (6,) is the camera's own motion while the shutter was open, and `skew` (6,) its motion
    from the first row to the last.
    """

    pyramid: Pyramid
    camera: Camera
    map_from_camera: Pose
    settings: AlignmentSettings
    smear: Array = field(default_factory=lambda: np.zeros(6))
    skew: Array = field(default_factory=lambda: np.zeros(6))

    def quota(self, finds: int, tries: int) -> Array:
        """A grid over the image that allows each cell so many finds and tries."""
        height, width = self.pyramid[0].shape
        cell = self.cell_px
        return np.full((int(height / cell) + 1, int(width / cell) + 1, 2), (finds, tries), np.int32)

    @property
    def cell_px(self) -> float:
        return math.sqrt(self.pyramid[0].size / self.settings.cells)

    def find(
        self,
        landmarks: Landmarks,
        rows: Array,
        quota: Array | None = None,
        starts: Array | None = None,
    ) -> Finds:
        """Look for `rows` in order, each where it projects or else at its `starts` (N, 2)."""
        rows, settings = np.array(rows, np.int64), self.settings
        status, pixels, whitening, correlations = align_landmarks(
            self.pyramid,
            self.camera.lens,
            invert(self.map_from_camera),
            self.smear,
            self.skew,
            tuple(map(read_only, landmarks)),  # type: ignore[arg-type]
            rows,
            np.empty((0, 2)) if starts is None else np.array(starts, float, order="C"),
            self.quota(len(rows), len(rows)) if quota is None else quota,
            (self.cell_px, settings.reach_px, settings.min_correlation, settings.floor_px),
        )
        found, missed = (status == FOUND).nonzero()[0], rows[status == MISSED]
        pixels, whitening = pixels.take(found, 0), whitening.take(found, 0)
        return Finds(rows[found], pixels, whitening, correlations[found], missed)
