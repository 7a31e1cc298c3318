"""A bag as a `Recording`."""

import logging
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from gmmloc_ros.arrays import Image
from gmmloc_ros.config.inputs import InputSettings
from gmmloc_ros.errors import InputError
from gmmloc_ros.geometry.rig import Rig
from gmmloc_ros.io.calibrations.rigs import Calibration, has_sensor_files, load_camera_calibration
from gmmloc_ros.io.recordings import frames
from gmmloc_ros.io.recordings.bags.ordering import MAX_WAITING_IMAGES, Events, Sequencer
from gmmloc_ros.io.recordings.bags.rigs import calibration_in, located_by_tf
from gmmloc_ros.io.recordings.bags.storage import Bag
from gmmloc_ros.io.recordings.bags.topics import camera_topics, imu_topic
from gmmloc_ros.io.recordings.euroc import find_truth
from gmmloc_ros.io.recordings.frames import ImageSizeError, StoredImage
from gmmloc_ros.io.recordings.images import decode_compressed, decode_raw
from gmmloc_ros.messages import ImuSample

log = logging.getLogger(__name__)

_FALLBACK = "the map's rig"


class BagRecording:
    """Streams a bag by its header stamps. An image's name is its topic and its stamp.

    `camera_topics` and `imu_topic` are those in use.
    """

    def __init__(
        self, path: Path, given: Calibration | None, settings: InputSettings, fallback: Rig | None
    ) -> None:
        self.path, self._bag = path, Bag(path)
        self._tolerance_ns = round(settings.stereo_tolerance_s * 1e9)
        self.imu_topic = imu_topic(self._bag, settings, given)
        beside = _folder_beside(path)
        self.truth_path = find_truth(beside) if beside else None
        self.calibration, self.rig, self.camera_topics = self._calibrate(
            given, settings, beside, fallback
        )
        self._check_images()
        if self.calibration.form == _FALLBACK:
            log.warning(
                "%s holds no calibration, so the map's is used; give --calib unless the same "
                "rig recorded both",
                path,
            )
        if self.imu_topic and not self.calibration.locates_imu:
            frames.warn_of_unlocated_imu(self.calibration.source)
            self.imu_topic = None
        self.has_imu = self.imu_topic is not None
        self.frame_count = self._bag.counts[self.camera_topics[0]]

    def events(self) -> Events:
        return frames.warn_if_unpaired(self._events(), self.rig, self.path)

    def _events(self) -> Events:
        sequencer = Sequencer(self.rig, self.has_imu, self._tolerance_ns)
        recent: deque[_ImageMessage] = deque()
        malformed = 0
        for record in self._bag.records({*self.camera_topics, self.imu_topic or ""}):
            try:
                message = self._bag.decode(record.topic, record.data)
            except InputError:
                malformed += 1
                continue
            if record.topic == self.imu_topic:
                yield from sequencer.add_sample(_sample(message))
                continue
            recent.append(_ImageMessage(self._bag, record.topic, message, record.reload))
            camera = self.camera_topics.index(record.topic)
            yield from sequencer.add_image(camera, recent[-1].stored())
            if len(recent) > 2 * MAX_WAITING_IMAGES + 2:
                recent.popleft().message = None
        yield from sequencer.flush()
        if malformed:
            log.warning("%s: dropped %d malformed messages", self.path, malformed)

    def _calibrate(
        self,
        given: Calibration | None,
        settings: InputSettings,
        beside: Path | None,
        fallback: Rig | None,
    ) -> tuple[Calibration, Rig, list[str]]:
        """The calibration to trust most, and the rig and image topics of the cameras in use."""
        topics = camera_topics(self._bag, settings, given)
        if given is None:
            chosen = frames.choose_cameras(sorted(topics), settings, self.path)
            names = [topics[index] for index in chosen]
            own = calibration_in(self._bag, names, self.imu_topic)
            if own and (own.locates_imu or not beside):
                return own, own.rig, names[: len(own.rig.cameras)]
            given = _stand_in(self.path, beside, fallback)
            topics = camera_topics(self._bag, settings, given)
        known = [index for index in sorted(topics) if index < len(given.rig.cameras)]
        chosen = frames.choose_cameras(known, settings, self.path)
        if self.imu_topic and not given.locates_imu and 0 in topics:
            given = located_by_tf(self._bag, given, topics[0], self.imu_topic)
        return given, frames.with_cameras(given.rig, chosen), [topics[index] for index in chosen]

    def _check_images(self) -> None:
        if len(set(self.camera_topics)) < len(self.camera_topics):
            raise InputError(f"both cameras are set to {self.camera_topics[0]}")
        for topic, camera in zip(self.camera_topics, self.rig.cameras, strict=True):
            messages = self._bag.first_messages(topic)
            images = [_ImageMessage(self._bag, topic, each, bytes).stored() for each in messages]
            if not images:
                raise InputError(f"{self.path}: the messages on {topic} are malformed")
            if len(images) > 1 and not any(image.stamp_ns for image in images):
                raise InputError(f"{self.path}: the images on {topic} have no header stamps")
            try:
                frames.check_size(images, camera)
            except ImageSizeError as error:
                if self.calibration.form != _FALLBACK:
                    raise
                raise InputError(
                    f"{self.path} holds no calibration, and its images are not of the map's size "
                    f"{camera.width}x{camera.height}; give one with --calib"
                ) from error


@dataclass
class _ImageMessage:
    """Keeps its `message` only while it is recent, so that frames cost little to hold on to."""

    bag: Bag
    topic: str
    message: Any
    reload: Callable[[], bytes]

    def stored(self) -> StoredImage:
        stamp_ns = _stamp_ns(self.message)
        return StoredImage(stamp_ns, f"{self.topic.strip('/')}/{stamp_ns}", self._decode)

    def _decode(self) -> Image:
        m = self.message or self.bag.decode(self.topic, self.reload())
        try:
            if hasattr(m, "format"):
                return decode_compressed(m.data)
            return decode_raw(m.data, m.encoding, m.width, m.height, m.step, bool(m.is_bigendian))
        except InputError as error:
            raise InputError(f"{self.topic} at {_stamp_ns(m)}: {error}") from error


def _stand_in(bag: Path, beside: Path | None, fallback: Rig | None) -> Calibration:
    if beside is not None:
        return load_camera_calibration(beside)
    if fallback is not None:
        return Calibration(fallback, _FALLBACK, "the map")
    raise InputError(
        f"{bag} holds no calibration (no CameraInfo, and no EuRoC folder beside it); give one "
        "with --calib"
    )


def _folder_beside(bag: Path) -> Path | None:
    """The sensors of a EuRoC folder that has the bag's name, or of a `mav0` next to the bag."""
    parent = bag.absolute().parent
    stem = bag.absolute().stem
    folders = parent / stem / "mav0", parent / stem, parent / "mav0"
    return next((folder for folder in folders if has_sensor_files(folder)), None)


def _stamp_ns(message: Any) -> int:
    return message.header.stamp.sec * 10**9 + message.header.stamp.nanosec


def _sample(message: Any) -> ImuSample:
    w, a = message.angular_velocity, message.linear_acceleration
    return ImuSample(_stamp_ns(message), np.array([w.x, w.y, w.z]), np.array([a.x, a.y, a.z]))
