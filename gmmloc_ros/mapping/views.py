"""Choosing the keyframes, and describing their images."""

from collections.abc import Iterable, Iterator
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import NamedTuple

import cv2
import numpy as np

from gmmloc_ros.arrays import Array, Image
from gmmloc_ros.config.mapping import MappingSettings
from gmmloc_ros.errors import MapError
from gmmloc_ros.estimation.measuring import Pyramid, make_pyramid
from gmmloc_ros.estimation.reprojection import Observations, Optics
from gmmloc_ros.features.base import Extractor, Features
from gmmloc_ros.geometry.camera import Camera
from gmmloc_ros.mapping.overlay import Overlay, find_overlay, scene_features
from gmmloc_ros.mapping.posed import PosedFrame
from gmmloc_ros.messages import Frame
from gmmloc_ros.progress import Progress

_LEAST_CONTRAST = 2.0  # grey levels


@dataclass(frozen=True)
class View:
    """One image of keyframe number `frame`. `bearings` (N, 3) belong to its features."""

    frame: int
    stamp_ns: int
    name: str
    camera: Camera
    pyramid: Pyramid
    features: Features
    bearings: Array
    sharpness: float


class _Image(NamedTuple):
    frame: int
    stamp_ns: int
    name: str
    camera: Camera
    pixels: Image


class ViewSet:
    """All images of a map in the making, with their frames' `given_poses` and `stamps_ns`."""

    def __init__(self, views: list[View], given_poses: Array) -> None:
        self.all, self.given_poses = views, given_poses
        self.cameras = tuple(dict.fromkeys(view.camera for view in views))
        self.optics = Optics.of(self.cameras)
        numbers = {camera: number for number, camera in enumerate(self.cameras)}
        self.camera_rows = np.array([numbers[view.camera] for view in views])
        self.frame_rows = np.array([view.frame for view in views])
        self.stamps_ns = np.array(list({view.frame: view.stamp_ns for view in views}.values()))
        self._mounts = np.array([view.camera.body_from_camera for view in views])

    def __len__(self) -> int:
        return len(self.all)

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
    extractor: Extractor,
    pool: Executor,
    progress: Progress,
) -> ViewSet:
    chosen = []
    for keyframe in keyframes:
        chosen.append(keyframe)
        progress("Choosing keyframes", len(chosen), 0)
    images = [
        _Image(row, posed.stamp_ns, name, camera, pixels)
        for row, (posed, frame) in enumerate(chosen)
        for name, camera, pixels in zip(posed.names, posed.cameras, frame.images, strict=False)
    ]
    if len(images) < 2:
        raise MapError(
            "a map needs two images from different places; the camera never moves or is blind"
        )
    by_camera: dict[Camera, list[Image]] = {}
    for image in images:
        image.camera.check_size(image.pixels, image.name)
        by_camera.setdefault(image.camera, []).append(image.pixels)
    overlays = {camera: find_overlay(taken) for camera, taken in by_camera.items()}
    views: list[View] = []
    for view in pool.map(lambda image: _describe(image, overlays[image.camera], extractor), images):
        views.append(view)
        progress("Describing keyframes", len(views), len(images))
    return ViewSet(views, np.array([posed.map_from_body for posed, _ in chosen]))


def _describe(image: _Image, overlay: Overlay | None, extractor: Extractor) -> View:
    pixels = image.pixels if overlay is None else overlay.removed_from(image.pixels)
    features = scene_features(pixels, overlay, extractor)
    bearings = image.camera.unproject(features.pixels)
    usable = np.isfinite(bearings[:, 0])
    pyramid = make_pyramid(pixels)
    return View(
        frame=image.frame,
        stamp_ns=image.stamp_ns,
        name=image.name,
        camera=image.camera,
        pyramid=pyramid,
        features=Features(features.pixels[usable], features.descriptors[usable]),
        bearings=bearings[usable],
        sharpness=_sharpness(pyramid),
    )


def _sharpness(pyramid: Pyramid) -> float:
    """Fine detail over coarse detail, which depends little on what the image shows."""
    fine, coarse = (cv2.meanStdDev(cv2.Laplacian(level, cv2.CV_16S))[1].item() for level in pyramid)
    return float(fine / max(coarse, 1e-3))
