"""Which of a bag's topics are the cameras and the IMU."""

import re
from collections.abc import Iterable

from gmmloc_ros.config.inputs import InputSettings
from gmmloc_ros.errors import InputError
from gmmloc_ros.io.calibrations.rigs import Calibration
from gmmloc_ros.io.recordings.bags.storage import (
    CAMERA_INFO,
    COMPRESSED_IMAGE,
    IMAGE,
    IMU,
    PX4_IMU,
    Bag,
)
from gmmloc_ros.io.recordings.images import DECODE_VIDEO

_NOT_A_VIEW = re.compile(r"depth|disparity|confidence|debug", re.I)
_LEFT_AND_RIGHT = (
    ("cam0", "cam1"),
    ("left", "right"),
    ("infra1", "infra2"),
    ("fisheye1", "fisheye2"),
    ("Infrared_1", "Infrared_2"),
)


def camera_topics(bag: Bag, settings: InputSettings, given: Calibration | None) -> dict[int, str]:
    """The image topic of each camera index: as set, as calibrated, or else the only choice."""
    images = bag.topics_of(IMAGE, COMPRESSED_IMAGE)
    if not images:
        for name, kind in bag.types.items():
            if kind.endswith(
                ("FFMPEGPacket", "CompressedVideo", "theora_image_transport/msg/Packet")
            ):
                raise InputError(f"{bag.path}: {name} is a video stream, {kind}; {DECODE_VIDEO}")
        raise InputError(f"{bag.path} has no images; its topics are {_listed(bag, bag.types)}")
    named = {
        index: _named(bag, name, images, f"cam{index}_topic")
        for index, name in enumerate((settings.cam0_topic, settings.cam1_topic))
        if name
    }
    if named:
        partner = _right_of(named[0], images) if 0 in named else None
        return ({1: partner} if partner else {}) | named
    calibrated = enumerate(given.topics if given else ())
    if found := {index: topic for index, name in calibrated if (topic := _find(name, images))}:
        return found
    views = [topic for topic in images if not _NOT_A_VIEW.search(topic)]
    views = [
        topic for topic in views if topic.removesuffix("/compressed") not in {*views} - {topic}
    ]
    numbered = [re.search(r"(?:^|/)cam(\d)/", topic) for topic in views]
    by_number = {int(match[1]): match.string for match in numbered if match}
    if views and len(by_number) == len(views):
        return by_number
    if len(views) == 1:
        is_right = any(right in views[0] for _, right in _LEFT_AND_RIGHT)
        return {int(is_right and given is not None and len(given.rig.cameras) > 1): views[0]}
    for left in views if len(views) == 2 else ():
        if right := _right_of(left, views):
            return {0: left, 1: right}
    raise InputError(
        f"{bag.path}: choose the camera with --set input.cam0_topic=TOPIC (and input.cam1_topic) "
        f"from {_listed(bag, images)}"
    )


def imu_topics(
    bag: Bag, settings: InputSettings, given: Calibration | None, needs_imu: bool
) -> list[str]:
    """None, one, or a gyroscope's and an accelerometer's. Only one that is needed is asked for."""
    topics = bag.topics_of(IMU, PX4_IMU)
    halves = {topic: other for topic in topics if (other := _accelerometer_of(topic, topics))}
    if settings.imu_topic:
        chosen = _named(bag, settings.imu_topic, topics, "imu_topic")
    elif found := _find(given.imu_topic if given else "", topics) or _find("/imu0", topics):
        chosen = found
    else:
        whole = [topic for topic in topics if topic not in {*halves, *halves.values()}]
        beside = {_namespace(topic) for topic in whole}  # the driver's own union of its two halves
        choices = whole + [topic for topic in halves if _namespace(_namespace(topic)) not in beside]
        choices = [topic for topic in choices if topic != settings.accel_topic]
        frames = {frame_of(bag, topic) for topic in choices}
        if len(choices) > 1 and needs_imu:
            raise InputError(
                f"{bag.path}: choose the IMU with --set input.imu_topic=TOPIC from "
                f"{_listed(bag, topics)}"
            )
        if len(frames) != 1:
            return []
        chosen = choices[0]
    if settings.accel_topic:
        return [chosen, _named(bag, settings.accel_topic, bag.topics_of(IMU), "accel_topic")]
    return [chosen, halves[chosen]] if chosen in halves else [chosen]


def frame_of(bag: Bag, topic: str) -> str:
    """The frame that a topic's messages name, if any."""
    headers = (getattr(message, "header", None) for message in bag.first_messages(topic))
    return next((header.frame_id for header in headers if header), "")


def info_topic(bag: Bag, image_topic: str) -> str | None:
    """The `CameraInfo` topic in the nearest namespace around an image topic."""
    spaces = {re.sub(r"(info/)?[^/]*$", "", topic): topic for topic in bag.topics_of(CAMERA_INFO)}
    around = [space for space in spaces if image_topic.startswith(space)]
    return spaces[max(around, key=len)] if around else None


def _find(name: str, topics: list[str]) -> str | None:
    by_name = {topic.strip("/"): topic for topic in topics}
    name = name.strip("/")
    return (by_name.get(name) or by_name.get(f"{name}/compressed")) if name else None


def _named(bag: Bag, name: str, topics: list[str], setting: str) -> str:
    if found := _find(name, topics):
        return found
    raise InputError(f"{bag.path} has no {name} for input.{setting}; it has {_listed(bag, topics)}")


def _right_of(left: str, topics: list[str]) -> str | None:
    names = (left.replace(*pair) for pair in _LEFT_AND_RIGHT if pair[0] in left)
    return next((name for name in names if name in topics), None)


def _accelerometer_of(gyroscope: str, topics: list[str]) -> str | None:
    shape = re.sub(r"gyro(scope)?", "*", gyroscope.lower())
    others = (topic for topic in topics if topic != gyroscope and "*" in shape)
    return next(
        (t for t in others if re.sub(r"acc(el(erometer)?)?", "*", t.lower()) == shape), None
    )


def _namespace(topic: str) -> str:
    return topic.rpartition("/")[0]


def _listed(bag: Bag, topics: Iterable[str]) -> str:
    return ", ".join(f"{topic} ({bag.counts[topic]} messages)" for topic in topics) or "none"
