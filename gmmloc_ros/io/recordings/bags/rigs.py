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
from gmmloc_ros.io.recordings.bags.storage import TF, Bag
from gmmloc_ros.io.recordings.bags.topics import info_topic
from gmmloc_ros.io.trajectories.files import poses_from

log = logging.getLogger(__name__)

_MAX_STATIC_MESSAGES = 1000


def calibration_in(bag: Bag, cameras: list[str], imu: str | None) -> Calibration | None:
    """The rig of these image topics, or of the first alone if nothing locates the second."""
    infos = [_info(bag, topic) for topic in cameras]
    if infos[0] is None:
        return None
    frames = _static_frames(bag)
    first_frame = infos[0].header.frame_id or _frame_of(bag, cameras[0])
    imu_from_first = _between(frames, _frame_of(bag, imu), first_frame) if imu else None
    body_from_first = np.eye(4) if imu_from_first is None else imu_from_first
    found = [_camera(infos[0], cameras[0], body_from_first)]
    for info, topic in zip(infos[1:], cameras[1:], strict=True):
        by_tf = frames.find(infos[0].header.frame_id, info.header.frame_id) if info else None
        first_from_second = stereo_pose(infos[0], info, by_tf) if info else None
        if first_from_second is None:
            log.warning("%s has no CameraInfo or no transform, and is not used", topic)
        else:
            found.append(_camera(info, topic, body_from_first @ first_from_second))
    first_from_base = _between(frames, first_frame, "base_link")
    base = np.eye(4) if first_from_base is None else body_from_first @ first_from_base
    rig = Rig(tuple(found), body_from_base=base)
    return Calibration(rig, "CameraInfo", str(bag.path), imu_from_first is not None)


def located_by_tf(bag: Bag, given: Calibration, camera: str, imu: str) -> Calibration:
    """A calibration that lacks the IMU, moved to the IMU's frame if the bag says where that is."""
    frames, imu_frame = _static_frames(bag), _frame_of(bag, imu)
    imu_from_camera = _between(frames, imu_frame, _frame_of(bag, camera))
    if imu_from_camera is None:
        return given
    base = _between(frames, imu_frame, "base_link")
    return given.located(imu_from_camera, np.eye(4) if base is None else base)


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
    return frames


def _between(frames: StaticFrames, a: str, b: str) -> Pose | None:
    """`a_from_b`. Two sensors that name one frame, or none, are not located by that."""
    return None if a.lstrip("/") == b.lstrip("/") else frames.find(a, b)


def _frame_of(bag: Bag, topic: str) -> str:
    return next((message.header.frame_id for message in bag.first_messages(topic)), "")


def _info(bag: Bag, image_topic: str) -> Any:
    """The first `CameraInfo` of an image topic, if it holds a calibration."""
    topic = info_topic(bag, image_topic)
    infos = bag.first_messages(topic) if topic else ()
    return next((info for info in infos if is_calibrated(info)), None)


def _camera(info: Any, topic: str, body_from_camera: Pose) -> Camera:
    try:
        return camera_of(info, topic, body_from_camera)
    except InputError as error:
        raise InputError(f"the CameraInfo of {topic}: {error}") from error
