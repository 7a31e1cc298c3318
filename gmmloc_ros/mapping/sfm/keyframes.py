"""Reading a recording without poses: keyframes by image motion, described, and the IMU."""

from collections import deque
from concurrent.futures import Executor, Future
from dataclasses import dataclass, replace
from itertools import islice

import cv2
import numpy as np

from gmmloc_ros.arrays import Array, Image
from gmmloc_ros.config.sfm import SfmSettings
from gmmloc_ros.features.base import Extractor, Features
from gmmloc_ros.features.corners import detect_corners
from gmmloc_ros.geometry.camera import Camera
from gmmloc_ros.io.recordings.recording import Recording, StoredFrame
from gmmloc_ros.mapping.overlay import SAMPLES, Overlay, find_overlay, scene_features
from gmmloc_ros.messages import Frame, ImuSample
from gmmloc_ros.progress import Progress

_FLOW_WIDTH_PX = 256
_FLOW_POINTS = 60
_QUEUED_KEYFRAMES = 4
_LEAST_AXIS_COSINE = 0.1  # COLMAP's cameras see nothing at right angles to their axis


@dataclass(frozen=True)
class SfmFrame:
    """A keyframe: the `features` of each of its images."""

    stored: StoredFrame
    features: tuple[Features, ...]


def collect_frames(
    recording: Recording,
    extractor: Extractor,
    settings: SfmSettings,
    pool: Executor,
    progress: Progress,
) -> tuple[list[SfmFrame], list[ImuSample]]:
    keyframes: list[SfmFrame] = []
    samples: list[ImuSample] = []
    overlays = _find_overlays(recording)
    queue: deque[Future[SfmFrame]] = deque()
    selector, done = _KeyframeSelector(settings), 0
    for event in recording.events():
        if isinstance(event, ImuSample):
            samples.append(event)
            continue
        frame, done = event.decode(), done + 1
        if frame is not None:
            frame = _without(overlays, frame)
        if frame is not None and selector.is_keyframe(frame):
            cameras = recording.rig.cameras
            queue.append(pool.submit(_describe, event, frame, cameras, overlays, extractor))
        if len(queue) > _QUEUED_KEYFRAMES:
            keyframes.append(queue.popleft().result())
        progress("Choosing keyframes", done, recording.frame_count)
    return keyframes + [future.result() for future in queue], samples


def _find_overlays(recording: Recording) -> list[Overlay | None]:
    """One for each camera, from images all along the recording."""
    stored = (event for event in recording.events() if not isinstance(event, ImuSample))
    sampled = islice(stored, 0, None, max(recording.frame_count // SAMPLES, 1))
    decoded = islice(filter(None, (event.decode() for event in sampled)), 2 * SAMPLES)
    frames = [frame.images for frame in decoded]
    return [
        find_overlay([images[number] for images in frames if number < len(images)])
        for number in range(len(recording.rig.cameras))
    ]


def _without(overlays: list[Overlay | None], frame: Frame) -> Frame:
    pairs = zip(frame.images, overlays, strict=False)
    images = (image if overlay is None else overlay.removed_from(image) for image, overlay in pairs)
    return replace(frame, images=tuple(images))


class _KeyframeSelector:
    """Follows the last keyframe's corners through small images, to see how far the view moved."""

    def __init__(self, settings: SfmSettings) -> None:
        self._settings, self._stamp_ns = settings, 0
        self._image: Image = np.empty((0, 0), np.uint8)
        self._origins = self._pixels = np.empty((0, 2), np.float32)
        self._started = 0

    def is_keyframe(self, frame: Frame) -> bool:
        height, width = frame.images[0].shape
        size = _FLOW_WIDTH_PX, max(round(height * _FLOW_WIDTH_PX / width), 1)
        small = cv2.resize(frame.images[0], size, interpolation=cv2.INTER_AREA)
        needed = self._settings.keyframe_motion * _FLOW_WIDTH_PX
        if (frame.stamp_ns - self._stamp_ns) / 1e9 >= self._settings.keyframe_interval_s:
            needed /= 5
        if self._follow(small) < needed:
            return False
        self._origins = self._pixels = detect_corners(small, _FLOW_POINTS)
        self._stamp_ns, self._started = frame.stamp_ns, len(self._pixels)
        return self._started > 0

    def _follow(self, image: Image) -> float:
        """The median motion since the keyframe; infinite once most of its corners are gone."""
        previous, self._image = self._image, image
        if len(self._pixels) == 0 or previous.shape != image.shape:
            return np.inf
        there, forward = _flow(previous, image, self._pixels)
        back, backward = _flow(image, previous, there)
        kept = forward & backward & (np.linalg.norm(back - self._pixels, axis=1) < 1)
        self._origins, self._pixels = self._origins[kept], there[kept]
        if len(self._pixels) < self._started / 3:
            return np.inf
        return float(np.median(np.linalg.norm(self._pixels - self._origins, axis=1)))


def _flow(first: Image, second: Image, pixels: Array) -> tuple[Array, Array]:
    moved, found, _ = cv2.calcOpticalFlowPyrLK(
        first, second, pixels, pixels.copy(), winSize=(15, 15)
    )
    return moved, found.ravel() == 1


def _describe(
    stored: StoredFrame,
    frame: Frame,
    cameras: tuple[Camera, ...],
    overlays: list[Overlay | None],
    extractor: Extractor,
) -> SfmFrame:
    described = []
    for name, image, camera, overlay in zip(
        stored.names, frame.images, cameras, overlays, strict=False
    ):
        camera.check_size(image, name)
        features = scene_features(image, overlay, extractor)
        ahead = camera.unproject(features.pixels)[:, 2] > _LEAST_AXIS_COSINE
        described.append(Features(features.pixels[ahead], features.descriptors[ahead]))
    return SfmFrame(stored, tuple(described))
