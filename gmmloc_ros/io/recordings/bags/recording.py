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
from gmmloc_ros.io.recordings.bags.rigs import calibration_in, imu_frame_of, located_by_tf
from gmmloc_ros.io.recordings.bags.storage import Bag, header_stamp_ns
from gmmloc_ros.io.recordings.bags.topics import camera_topics, imu_topics
from gmmloc_ros.io.recordings.frames import ImageSizeError, StoredImage
from gmmloc_ros.io.recordings.images import decode_compressed, decode_raw
from gmmloc_ros.io.recordings.imu_pairing import ImuPairer
from gmmloc_ros.io.recordings.layouts import find_truth
from gmmloc_ros.messages import ImuSample

log = logging.getLogger(__name__)

_FALLBACK = "the map's rig"


class BagRecording:
    """Streams a bag by its header stamps. An image's name is its topic and its stamp.

    `camera_topics` and `imu_topics` are those in use. A side-by-side topic stands there twice.
    """

    def __init__(
        self,
        path: Path,
        given: Calibration | None,
        settings: InputSettings,
        fallback: Rig | None,
        needs_imu: bool = True,
    ) -> None:
        self.path = path
        self._bag = Bag(path)
        self._tolerance_ns = round(settings.stereo_tolerance_s * 1e9)
        self.imu_topics = imu_topics(self._bag, settings, given, needs_imu)
        beside = _folder_beside(path)
        self.truth_path = find_truth(beside) if beside else None
        self._halves: list[int] = []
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
        if self.imu_topics and not self.calibration.locates_imu:
            frames.warn_of_unlocated_imu(self.calibration.source)
            self.imu_topics = []
        self.has_imu = bool(self.imu_topics)
        self.frame_count = self._bag.counts[self.camera_topics[0]]

    @property
    def imu_topic(self) -> str | None:
        """The IMU's topic, or its gyroscope's."""
        return self.imu_topics[0] if self.imu_topics else None

    def events(self) -> Events:
        return frames.warn_if_unpaired(self._events(), self.rig, self.path)

    def _events(self) -> Events:
        sequencer = Sequencer(self.rig, self.has_imu, self._tolerance_ns)
        pairer = ImuPairer()
        recent: deque[_ImageMessage] = deque()
        malformed = 0
        for record in self._bag.records({*self.camera_topics, *self.imu_topics}):
            try:
                message = self._bag.decode(record.topic, record.data)
            except InputError:
                malformed += 1
                continue
            if record.topic in self.imu_topics:
                for sample in self._samples(record.topic, message, pairer):
                    yield from sequencer.add_sample(sample)
                continue
            recent.append(_ImageMessage(self._bag, record.topic, message, record.reload))
            for camera, topic in enumerate(self.camera_topics):
                if topic == record.topic:
                    yield from sequencer.add_image(camera, self._view(recent[-1].stored(), camera))
            if len(recent) > 2 * MAX_WAITING_IMAGES + 2:
                recent.popleft().message = None
        yield from sequencer.flush()
        if malformed:
            log.warning("%s: dropped %d malformed messages", self.path, malformed)

    def _samples(self, topic: str, message: Any, pairer: ImuPairer) -> list[ImuSample]:
        sample = message if isinstance(message, ImuSample) else _sample(message)
        if len(self.imu_topics) == 1:
            return [sample]
        if topic == self.imu_topics[0]:
            return pairer.add_gyro(sample.stamp_ns, sample.gyro)
        return pairer.add_accel(sample.stamp_ns, sample.accel)

    def _view(self, image: StoredImage, camera: int) -> StoredImage:
        return frames.half(image, self._halves[camera]) if self._halves else image

    def _first_images(self, topic: str) -> list[StoredImage]:
        messages = self._bag.first_messages(topic)
        return [_ImageMessage(self._bag, topic, each, bytes).stored() for each in messages]

    def _imu_frame(self, settings: InputSettings) -> str:
        if settings.imu_frame or not self.imu_topics:
            return settings.imu_frame
        return imu_frame_of(self._bag, self.imu_topics[0])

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
            shape = frames.first_shape(self._first_images(names[0]))
            size = (shape[1], shape[0]) if shape else None
            own = calibration_in(self._bag, names, self._imu_frame(settings), size)
            if own and (own.locates_imu or not beside):
                return own, own.rig, names[: len(own.rig.cameras)]
            given = _stand_in(self.path, beside, fallback)
            topics = camera_topics(self._bag, settings, given)
        only, *others = set(topics.values())
        is_side_by_side = not others and frames.is_side_by_side(self._first_images(only), given.rig)
        topics = {0: only, 1: only} if is_side_by_side else topics
        known = [index for index in sorted(topics) if index < len(given.rig.cameras)]
        chosen = frames.choose_cameras(known, settings, self.path)
        self._halves = chosen if is_side_by_side else []
        given = given.for_topics(topics)
        if not given.locates_imu and 0 in topics:
            given = located_by_tf(self._bag, given, topics[0], self._imu_frame(settings))
        return given, frames.with_cameras(given.rig, chosen), [topics[index] for index in chosen]

    def _check_images(self) -> None:
        if len(set(self.camera_topics)) < len(self.camera_topics) and not self._halves:
            raise InputError(f"both cameras are set to {self.camera_topics[0]}")
        for index, camera in enumerate(self.rig.cameras):
            topic = self.camera_topics[index]
            images = [self._view(image, index) for image in self._first_images(topic)]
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
        stamp_ns = header_stamp_ns(self.message)
        return StoredImage(stamp_ns, f"{self.topic.strip('/')}/{stamp_ns}", self._decode)

    def _decode(self) -> Image:
        m = self.message or self.bag.decode(self.topic, self.reload())
        try:
            if hasattr(m, "format"):
                return decode_compressed(m.data, m.format)
            return decode_raw(m.data, m.encoding, m.width, m.height, m.step, bool(m.is_bigendian))
        except InputError as error:
            raise InputError(f"{self.topic} at {header_stamp_ns(m)}: {error}") from error


def _stand_in(bag: Path, beside: Path | None, fallback: Rig | None) -> Calibration:
    if beside is not None:
        return load_camera_calibration(beside)
    if fallback is not None:
        is_camera_frame = np.array_equal(fallback.cameras[0].body_from_camera, np.eye(4))
        return Calibration(fallback, _FALLBACK, "the map", locates_imu=not is_camera_frame)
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


def _sample(message: Any) -> ImuSample:
    w, a = message.angular_velocity, message.linear_acceleration
    return ImuSample(header_stamp_ns(message), np.array([w.x, w.y, w.z]), np.array([a.x, a.y, a.z]))
