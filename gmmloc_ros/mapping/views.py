"""Choosing the keyframes, and describing their images."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, product
from typing import NamedTuple

import cv2
import numpy as np

from gmmloc_ros.arrays import Array, Image
from gmmloc_ros.config.mapping import MappingSettings
from gmmloc_ros.errors import MapError
from gmmloc_ros.estimation.measuring import Pyramid, make_pyramid
from gmmloc_ros.estimation.reprojection import Observations, Optics
from gmmloc_ros.features.base import Describer, Extractor, Features, Retrieval
from gmmloc_ros.geometry.camera import Camera
from gmmloc_ros.mapping.overlay import SAMPLES, Overlay, find_overlay, scene_features
from gmmloc_ros.mapping.posed import PosedFrame
from gmmloc_ros.mapping.work.spool import Stored, digest
from gmmloc_ros.mapping.work.workshop import Workshop
from gmmloc_ros.messages import Frame

_LEAST_CONTRAST = 2.0  # grey levels
_VOCABULARY_SAMPLES = 100_000
_ADJACENT_CELLS = list(product((-1, 0, 1), repeat=3))


class _Levels(NamedTuple):
    full: Image
    half: Image


@dataclass(frozen=True)
class View:
    """One image of keyframe `frame`, and its features' `pixels` (N, 2) and `bearings` (N, 3).

    What is large stays on disk, and is read whenever it is asked for.
    """

    frame: int
    stamp_ns: int
    name: str
    camera: Camera
    pixels: Array
    sharpness: float
    pyramid: Stored[_Levels]
    bearings: Stored[Array]
    descriptors: Stored[Array]

    def load_pyramid(self) -> Pyramid:
        full, half = self.pyramid.load()
        return full, half


class _Image(NamedTuple):
    frame: int
    stamp_ns: int
    name: str
    camera: Camera
    pyramid: Stored[_Levels]


class _Described(NamedTuple):
    pixels: Array
    bearings: Array
    descriptors: Array
    sharpness: float


class ViewSet:
    """All images of a map in the making, with their frames' `given_poses` and `stamps_ns`.

    `global_descriptors` (V, G) are the images', over the `vocabulary`.
    """

    def __init__(
        self, views: list[View], given_poses: Array, vocabulary: Array, global_descriptors: Array
    ) -> None:
        self.all, self.given_poses = views, given_poses
        self.vocabulary, self.global_descriptors = vocabulary, global_descriptors
        self.cameras = tuple(dict.fromkeys(view.camera for view in views))
        self.optics = Optics.of(self.cameras)
        numbers = {camera: number for number, camera in enumerate(self.cameras)}
        self.camera_rows = np.array([numbers[view.camera] for view in views])
        self.frame_rows = np.array([view.frame for view in views])
        self.stamps_ns = np.array(list({view.frame: view.stamp_ns for view in views}.values()))
        self._mounts = np.array([view.camera.body_from_camera for view in views])
        self.given_map_from_cameras = self.map_from_cameras(given_poses)

    def __len__(self) -> int:
        return len(self.all)

    @cached_property
    def key(self) -> str:
        return digest(self.all, self.given_poses, self.vocabulary, self.global_descriptors)

    def with_poses(self, given_poses: Array) -> "ViewSet":
        return ViewSet(self.all, given_poses, self.vocabulary, self.global_descriptors)

    def map_from_cameras(self, map_from_body: Array) -> Array:
        return map_from_body[self.frame_rows] @ self._mounts

    def observe(self, row: int, points: Array, pixels: Array, whitening: Array) -> Observations:
        """Observations of `points` (N,) by one view."""
        frames = np.full(len(points), self.frame_rows[row])
        cameras = np.full(len(points), self.camera_rows[row])
        return Observations(frames, cameras, points, pixels, whitening)


def select_keyframes(
    frames: Iterable[PosedFrame], settings: MappingSettings
) -> Iterator[tuple[PosedFrame, Frame]]:
    """The frames that stand apart from every earlier keyframe and show something, decoded."""
    least_trace = 1 + 2 * np.cos(np.radians(settings.keyframe_angle_deg))
    reach_m = settings.keyframe_distance_m
    cells: dict[tuple[int, ...], list[Array]] = {}
    for posed in frames:
        pose = posed.map_from_body
        x, y, z = cell = tuple(np.floor(pose[:3, 3] / (reach_m or 1.0)).astype(int).tolist())
        around = (cells.get((x + i, y + j, z + k), ()) for i, j, k in _ADJACENT_CELLS)
        earlier = np.reshape(list(chain.from_iterable(around)) if reach_m else [], (-1, 4, 4))
        near = np.linalg.norm(earlier[:, :3, 3] - pose[:3, 3], axis=1) < reach_m
        if (np.einsum("nij,ij->n", earlier[near, :3, :3], pose[:3, :3]) > least_trace).any():
            continue
        frame = posed.decode()
        if frame is not None and cv2.meanStdDev(frame.images[0])[1].item() > _LEAST_CONTRAST:
            cells.setdefault(cell, []).append(pose)
            yield posed, frame


def describe_views(
    keyframes: Iterable[tuple[PosedFrame, Frame]],
    describer: Describer,
    vocabulary: Array | None,
    work: Workshop,
) -> ViewSet:
    """With no `vocabulary`, one is fitted to these images."""
    images, poses = [], []
    for row, (posed, frame) in enumerate(keyframes):
        for name, camera, image in zip(posed.names, posed.cameras, frame.images, strict=False):
            camera.check_size(image, name)
            pyramid = work.spool.keep(_levels, image)
            images.append(_Image(row, posed.stamp_ns, name, camera, pyramid))
        poses.append(posed.map_from_body)
        work.progress("Choosing keyframes", row + 1, 0)
    if len(images) < 2:
        raise MapError(
            "a map needs two images from different places; the camera never moves or is blind"
        )
    views = _described_views(images, describer.extractor, work)
    if vocabulary is None:
        stride = max(sum(len(view.pixels) for view in views) // _VOCABULARY_SAMPLES, 1)
        samples = [view.descriptors.load()[::stride].copy() for view in views]
        vocabulary = describer.retrieval.fit_vocabulary(np.concatenate(samples))
    steps = [(view, describer.retrieval, vocabulary) for view in views]
    pooled = [each.load() for each in work.each("Indexing keyframes", _global_descriptor, steps)]
    return ViewSet(views, np.array(poses), vocabulary, np.array(pooled, np.float32))


def _described_views(images: list[_Image], extractor: Extractor, work: Workshop) -> list[View]:
    overlays = _find_overlays(images)

    def describe(image: _Image) -> View:
        pyramid, overlay = image.pyramid, overlays[image.camera]
        if overlay is not None:
            pyramid = work.spool.keep(_without_overlay, pyramid, overlay)
        described = work.spool.keep(_describe, pyramid, image.camera, overlay, extractor)
        return View(
            frame=image.frame,
            stamp_ns=image.stamp_ns,
            name=image.name,
            camera=image.camera,
            pixels=described.part("pixels").load(),
            sharpness=described.part("sharpness").load(),
            pyramid=pyramid,
            bearings=described.part("bearings"),
            descriptors=described.part("descriptors"),
        )

    return work.collect("Describing keyframes", work.pool.map(describe, images), len(images))


def _find_overlays(images: list[_Image]) -> dict[Camera, Overlay | None]:
    by_camera: dict[Camera, list[Stored[Image]]] = {}
    for image in images:
        by_camera.setdefault(image.camera, []).append(image.pyramid.part("full"))
    return {
        camera: find_overlay([stored.load() for stored in taken[:: max(len(taken) // SAMPLES, 1)]])
        for camera, taken in by_camera.items()
    }


def _levels(image: Image) -> _Levels:
    return _Levels(*make_pyramid(image))


def _without_overlay(pyramid: Stored[_Levels], overlay: Overlay) -> _Levels:
    return _levels(overlay.removed_from(pyramid.load().full))


def _describe(
    pyramid: Stored[_Levels], camera: Camera, overlay: Overlay | None, extractor: Extractor
) -> _Described:
    levels = pyramid.load()
    features = scene_features(levels.full, overlay, extractor)
    bearings = camera.unproject(features.pixels)
    usable = np.isfinite(bearings[:, 0])
    return _Described(
        features.pixels[usable], bearings[usable], features.descriptors[usable], _sharpness(levels)
    )


def _global_descriptor(view: View, retrieval: Retrieval, vocabulary: Array) -> Array:
    features = Features(view.pixels, view.descriptors.load())
    return retrieval.describe(view.pyramid.part("full").load(), features, vocabulary)


def _sharpness(pyramid: Pyramid) -> float:
    """Fine detail over coarse detail, which depends little on what the image shows."""
    fine, coarse = (cv2.meanStdDev(cv2.Laplacian(level, cv2.CV_16S))[1].item() for level in pyramid)
    return float(fine / max(coarse, 1e-3))
