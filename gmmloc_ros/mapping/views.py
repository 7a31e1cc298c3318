"""Choosing the keyframes, and describing their images."""

from collections.abc import Iterable, Iterator
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import NamedTuple

import cv2
import numpy as np

from gmmloc_ros.arrays import Array
from gmmloc_ros.config.mapping import MappingSettings
from gmmloc_ros.errors import MapError
from gmmloc_ros.estimation.measuring import Pyramid, make_pyramid
from gmmloc_ros.estimation.reprojection import Observations, Optics
from gmmloc_ros.features.base import Describer, Extractor, Features
from gmmloc_ros.geometry.camera import Camera
from gmmloc_ros.mapping.overlay import SAMPLES, Overlay, find_overlay, scene_features
from gmmloc_ros.mapping.posed import PosedFrame
from gmmloc_ros.mapping.spool import Spool, Spooled
from gmmloc_ros.messages import Frame
from gmmloc_ros.progress import Progress

_LEAST_CONTRAST = 2.0  # grey levels
_VOCABULARY_SAMPLES = 100_000


@dataclass(frozen=True)
class View:
    """One image of keyframe `frame`, and its features' `pixels` (N, 2) and `bearings` (N, 3).

    The image and the descriptors stay on disk, and are read whenever they are asked for.
    """

    frame: int
    stamp_ns: int
    name: str
    camera: Camera
    pixels: Array
    bearings: Array
    sharpness: float
    image: Spooled
    descriptors: Spooled

    def load_pyramid(self) -> Pyramid:
        return make_pyramid(self.image.load())


class _Image(NamedTuple):
    frame: int
    stamp_ns: int
    name: str
    camera: Camera
    stored: Spooled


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

    def __len__(self) -> int:
        return len(self.all)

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
    positions, rotations = np.empty((0, 3)), np.empty((0, 9))
    for posed in frames:
        position, rotation = posed.map_from_body[:3, 3], posed.map_from_body[:3, :3].ravel()
        near = np.linalg.norm(positions - position, axis=1) < settings.keyframe_distance_m
        if (rotations[near] @ rotation > least_trace).any():
            continue
        frame = posed.decode()
        if frame is not None and cv2.meanStdDev(frame.images[0])[1].item() > _LEAST_CONTRAST:
            positions = np.vstack([positions, position])
            rotations = np.vstack([rotations, rotation])
            yield posed, frame


def describe_views(
    keyframes: Iterable[tuple[PosedFrame, Frame]],
    describer: Describer,
    vocabulary: Array | None,
    pool: Executor,
    progress: Progress,
) -> ViewSet:
    """With no `vocabulary`, one is fitted to these images."""
    spool, images, poses = Spool(), [], []
    for row, (posed, frame) in enumerate(keyframes):
        for name, camera, image in zip(posed.names, posed.cameras, frame.images, strict=False):
            camera.check_size(image, name)
            images.append(_Image(row, posed.stamp_ns, name, camera, spool.put(image)))
        poses.append(posed.map_from_body)
        progress("Choosing keyframes", row + 1, 0)
    if len(images) < 2:
        raise MapError(
            "a map needs two images from different places; the camera never moves or is blind"
        )
    overlays, extractor = _find_overlays(images), describer.extractor
    views: list[View] = []
    for view in pool.map(lambda image: _describe(image, overlays[image.camera], extractor), images):
        views.append(view)
        progress("Describing keyframes", len(views), len(images))
    if vocabulary is None:
        stride = max(sum(len(view.pixels) for view in views) // _VOCABULARY_SAMPLES, 1)
        samples = [view.descriptors.load()[::stride].copy() for view in views]
        vocabulary = describer.retrieval.fit_vocabulary(np.concatenate(samples))
    described = [
        describer.retrieval.describe(
            view.image.load(), Features(view.pixels, view.descriptors.load()), vocabulary
        )
        for view in views
    ]
    return ViewSet(views, np.array(poses), vocabulary, np.array(described, np.float32))


def _find_overlays(images: list[_Image]) -> dict[Camera, Overlay | None]:
    by_camera: dict[Camera, list[Spooled]] = {}
    for image in images:
        by_camera.setdefault(image.camera, []).append(image.stored)
    return {
        camera: find_overlay([stored.load() for stored in taken[:: max(len(taken) // SAMPLES, 1)]])
        for camera, taken in by_camera.items()
    }


def _describe(image: _Image, overlay: Overlay | None, extractor: Extractor) -> View:
    stored, scene = image.stored, image.stored.load()
    if overlay is not None:
        scene = overlay.removed_from(scene)
        stored = stored.spool.put(scene)
    features = scene_features(scene, overlay, extractor)
    bearings = image.camera.unproject(features.pixels)
    usable = np.isfinite(bearings[:, 0])
    return View(
        frame=image.frame,
        stamp_ns=image.stamp_ns,
        name=image.name,
        camera=image.camera,
        pixels=features.pixels[usable],
        bearings=bearings[usable],
        sharpness=_sharpness(make_pyramid(scene)),
        image=stored,
        descriptors=stored.spool.put(features.descriptors[usable]),
    )


def _sharpness(pyramid: Pyramid) -> float:
    """Fine detail over coarse detail, which depends little on what the image shows."""
    fine, coarse = (cv2.meanStdDev(cv2.Laplacian(level, cv2.CV_16S))[1].item() for level in pyramid)
    return float(fine / max(coarse, 1e-3))
