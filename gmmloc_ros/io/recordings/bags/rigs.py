"""A rig from the `CameraInfo` and static transforms in a bag."""

import logging
from contextlib import suppress
from typing import Any

import numpy as np

from gmmloc_ros.arrays import Pose
from gmmloc_ros.errors import InputError
from gmmloc_ros.geometry.camera import Camera
from gmmloc_ros.geometry.rig import Rig
from gmmloc_ros.io.calibrations.camera_info import camera_of, is_calibrated, stereo_pose
from gmmloc_ros.io.calibrations.rigs import Calibration
from gmmloc_ros.io.calibrations.static_frames import StaticFrames
from gmmloc_ros.io.recordings.bags.storage import PX4_IMU, TF, Bag
from gmmloc_ros.io.recordings.bags.topics import frame_of, info_topic
from gmmloc_ros.io.trajectories.rotations import poses_from

log = logging.getLogger(__name__)

_MAX_STATIC_MESSAGES = 1000
_PX4_FRAMES = ("base_link_frd", "imu", "imu_link")


def calibration_in(
    bag: Bag, cameras: list[str], imu_frame: str, image_size: tuple[int, int] | None
) -> Calibration | None:
    """The rig of these image topics, or of the first alone if nothing locates the second."""
    infos = [_info(bag, topic) for topic in cameras]
    if infos[0] is None:
        return None
    frames = _static_frames(bag)
    first_frame = infos[0].header.frame_id or frame_of(bag, cameras[0])
    imu_from_first = _between(frames, imu_frame, first_frame)
    body_from_first = np.eye(4) if imu_from_first is None else imu_from_first
    found = [_camera(infos[0], cameras[0], body_from_first, image_size)]
    for info, topic in zip(infos[1:], cameras[1:], strict=True):
        by_tf = frames.find(infos[0].header.frame_id, info.header.frame_id) if info else None
        first_from_second = stereo_pose(infos[0], info, by_tf) if info else None
        if first_from_second is None:
            log.warning("%s has no CameraInfo or no transform, and is not used", topic)
        else:
            found.append(_camera(info, topic, body_from_first @ first_from_second, image_size))
    first_from_base = _between(frames, first_frame, "base_link")
    base = np.eye(4) if first_from_base is None else body_from_first @ first_from_base
    rig = Rig(tuple(found), body_from_base=base)
    return Calibration(rig, "CameraInfo", str(bag.path), imu_from_first is not None)


def located_by_tf(bag: Bag, given: Calibration, camera: str, imu_frame: str) -> Calibration:
    """A calibration that lacks the IMU, moved to the IMU's frame if the bag says where that is."""
    frames = _static_frames(bag)
    imu_from_camera = _between(frames, imu_frame, frame_of(bag, camera))
    if imu_from_camera is None:
        return given
    base = _between(frames, imu_frame, "base_link")
    return given.located(imu_from_camera, np.eye(4) if base is None else base)


def imu_frame_of(bag: Bag, topic: str) -> str:
    """The frame of an IMU's axes. PX4's are forward, right and down, and it names no frame."""
    if bag.types[topic] != PX4_IMU:
        return frame_of(bag, topic)
    frames = _static_frames(bag)
    frame = next((name for name in _PX4_FRAMES if name in frames), "")
    if frame:
        log.warning(
            "%s names no frame; unless the calibration places the IMU, its axes (forward, right, "
            "down) are taken to be those of '%s', or else set input.imu_frame",
            topic,
            frame,
        )
    return frame


def _static_frames(bag: Bag) -> StaticFrames:
    """A transform that is malformed, or closes a loop, is left out."""
    frames = StaticFrames()
    for topic in (name for name in bag.topics_of(TF) if name.endswith("tf_static")):
        for message in bag.first_messages(topic, _MAX_STATIC_MESSAGES):
            for edge in message.transforms:
                p, q = edge.transform.translation, edge.transform.rotation
                values = np.array([[p.x, p.y, p.z, q.x, q.y, q.z, q.w]])
                if (abs(values) < 1e9).all() and abs(np.linalg.norm(values[0, 3:]) - 1) < 0.02:
                    (pose,) = poses_from(values[:, :3], values[:, 3:])
                    with suppress(InputError):
                        frames.add(edge.header.frame_id, edge.child_frame_id, pose)
    if "base_link" in frames and "base_link_frd" not in frames:
        with suppress(InputError):
            frames.add("base_link", "base_link_frd", np.diag([1.0, -1.0, -1.0, 1.0]))
    return frames


def _between(frames: StaticFrames, a: str, b: str) -> Pose | None:
    """`a_from_b`. Two sensors that name one frame, or none, are not located by that."""
    return None if not a or a.lstrip("/") == b.lstrip("/") else frames.find(a, b)


def _info(bag: Bag, image_topic: str) -> Any:
    """The first `CameraInfo` of an image topic, if it holds a calibration."""
    topic = info_topic(bag, image_topic)
    infos = bag.first_messages(topic) if topic else ()
    return next((info for info in infos if is_calibrated(info)), None)


def _camera(info: Any, topic: str, body_from_camera: Pose, size: tuple[int, int] | None) -> Camera:
    try:
        return camera_of(info, topic, body_from_camera, size)
    except InputError as error:
        raise InputError(f"the CameraInfo of {topic}: {error}") from error
