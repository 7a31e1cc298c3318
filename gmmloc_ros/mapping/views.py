"""Choosing the keyframes, and describing their images."""

from collections import deque
from collections.abc import Iterable, Iterator
from concurrent.futures import Executor, Future
from dataclasses import dataclass

import cv2
import numpy as np

from gmmloc_ros.arrays import Array, Image
from gmmloc_ros.config.mapping import MappingSettings
from gmmloc_ros.errors import MapError
from gmmloc_ros.estimation.measuring import Pyramid, make_pyramid
from gmmloc_ros.estimation.reprojection import Observations, Optics
from gmmloc_ros.features.base import Extractor, Features
from gmmloc_ros.geometry.camera import Camera
from gmmloc_ros.mapping.posed import PosedFrame
from gmmloc_ros.messages import Frame
from gmmloc_ros.progress import Progress

_QUEUED_FRAMES = 8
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
    views: list[View] = []
    poses: list[Array] = []
    queue: deque[Future[View]] = deque()
    for keyframe, frame in keyframes:
        for number, image in enumerate(frame.images[: len(keyframe.cameras)]):
            queue.append(pool.submit(_describe, len(poses), keyframe, number, image, extractor))
        poses.append(keyframe.map_from_body)
        while len(queue) > _QUEUED_FRAMES:
            views.append(queue.popleft().result())
            progress("Describing keyframes", len(views), 0)
    views += [future.result() for future in queue]
    if len(views) < 2:
        raise MapError(
            "a map needs two images from different places; the camera never moves or is blind"
        )
    progress("Describing keyframes", len(views), len(views))
    return ViewSet(views, np.array(poses))


def _describe(row: int, frame: PosedFrame, number: int, image: Image, extractor: Extractor) -> View:
    camera, name = frame.cameras[number], frame.names[number]
    camera.check_size(image, name)
    features = extractor.extract(image)
    bearings = camera.unproject(features.pixels)
    usable = np.isfinite(bearings[:, 0])
    features = Features(features.pixels[usable], features.descriptors[usable])
    pyramid = make_pyramid(image)
    sharpness = _sharpness(pyramid)
    return View(row, frame.stamp_ns, name, camera, pyramid, features, bearings[usable], sharpness)


def _sharpness(pyramid: Pyramid) -> float:
    """Fine detail over coarse detail, which depends little on what the image shows."""
    fine, coarse = (cv2.meanStdDev(cv2.Laplacian(level, cv2.CV_16S))[1].item() for level in pyramid)
    return float(fine / max(coarse, 1e-3))
