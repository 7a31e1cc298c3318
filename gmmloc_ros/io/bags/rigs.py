"""A rig from the `CameraInfo` and static transforms in a bag."""

import logging
import re
from typing import Any

import numpy as np

from gmmloc_ros.arrays import Array, Pose
from gmmloc_ros.errors import InputError
from gmmloc_ros.geometry.camera import Camera
from gmmloc_ros.geometry.poses import invert, make_pose
from gmmloc_ros.geometry.rig import Rig
from gmmloc_ros.io.bags.storage import TF, Bag
from gmmloc_ros.io.bags.topics import info_topic
from gmmloc_ros.io.calibration import Calibration
from gmmloc_ros.io.cameras import camera_from_info
from gmmloc_ros.io.trajectory import poses_from

log = logging.getLogger(__name__)

_MAX_STATIC_MESSAGES = 1000


def calibration_in(bag: Bag, cameras: list[str], imu: str | None) -> Calibration | None:
    """The rig of these image topics, or of the first alone if nothing locates the second."""
    infos = [_info(bag, topic) for topic in cameras]
    if infos[0] is None:
        return None
    frames = _StaticFrames(bag)
    first_frame = infos[0].header.frame_id or _frame_of(bag, cameras[0])
    imu_from_first = frames.between(_frame_of(bag, imu), first_frame) if imu else None
    body_from_first = np.eye(4) if imu_from_first is None else imu_from_first
    found = [_camera(infos[0], cameras[0], body_from_first)]
    for info, topic in zip(infos[1:], cameras[1:], strict=True):
        first_from_second = _stereo_pose(frames, infos[0], info) if info else None
        if first_from_second is None:
            log.warning("%s has no CameraInfo or no transform, and is not used", topic)
        else:
            found.append(_camera(info, topic, body_from_first @ first_from_second))
    first_from_base = frames.between(first_frame, "base_link")
    base = np.eye(4) if first_from_base is None else body_from_first @ first_from_base
    rig = Rig(tuple(found), body_from_base=base)
    return Calibration(rig, "CameraInfo", str(bag.path), imu_from_first is not None)


def located_by_tf(bag: Bag, given: Calibration, camera: str, imu: str) -> Calibration:
    """A calibration that lacks the IMU, moved to the IMU's frame if the bag says where that is."""
    frames, imu_frame = _StaticFrames(bag), _frame_of(bag, imu)
    imu_from_camera = frames.between(imu_frame, _frame_of(bag, camera))
    if imu_from_camera is None:
        return given
    base = frames.between(imu_frame, "base_link")
    return given.located(imu_from_camera, np.eye(4) if base is None else base)


class _StaticFrames:
    def __init__(self, bag: Bag) -> None:
        self._parents: dict[str, tuple[str, Pose]] = {}
        for topic in (name for name in bag.topics_of(TF) if name.endswith("tf_static")):
            for message in bag.first_messages(topic, _MAX_STATIC_MESSAGES):
                for edge in message.transforms:
                    self._add(edge)

    def between(self, a: str, b: str) -> Pose | None:
        """`a_from_b`. Two sensors that name one frame, or none, are not located by that."""
        a, b = a.lstrip("/"), b.lstrip("/")
        (root_a, root_from_a), (root_b, root_from_b) = self._root(a), self._root(b)
        return invert(root_from_a) @ root_from_b if root_a == root_b and a != b else None

    def _add(self, edge: Any) -> None:
        p, q = edge.transform.translation, edge.transform.rotation
        values = np.array([[p.x, p.y, p.z, q.x, q.y, q.z, q.w]])
        if (abs(values) < 1e9).all() and abs(np.linalg.norm(values[0, 3:]) - 1) < 0.02:
            parent, child = edge.header.frame_id.lstrip("/"), edge.child_frame_id.lstrip("/")
            self._parents[child] = parent, poses_from(values[:, :3], values[:, 3:])[0]

    def _root(self, frame: str) -> tuple[str, Pose]:
        root_from_frame, seen = np.eye(4), set()
        while frame in self._parents and frame not in seen:
            seen.add(frame)
            frame, parent_from_child = self._parents[frame]
            root_from_frame = parent_from_child @ root_from_frame
        return frame, root_from_frame


def _frame_of(bag: Bag, topic: str) -> str:
    return next((message.header.frame_id for message in bag.first_messages(topic)), "")


def _info(bag: Bag, image_topic: str) -> Any:
    """The first `CameraInfo`. A driver with no calibration sends one that is all zeros."""
    topic = info_topic(bag, image_topic)
    infos = bag.first_messages(topic) if topic else ()
    return next((info for info in infos if _matrix(info, "k").any()), None)


def _matrix(info: Any, name: str) -> Array:
    """ROS 1 writes these fields in capitals."""
    return np.array(getattr(info, name if hasattr(info, name) else name.upper()), float)


def _from_rectified(info: Any) -> Pose:
    rotation = _matrix(info, "r").reshape(3, 3)
    is_given = np.allclose(rotation @ rotation.T, np.eye(3), atol=1e-3)
    return make_pose(rotation.T if is_given else np.eye(3), np.zeros(3))


def _camera(info: Any, topic: str, body_from_camera: Pose) -> Camera:
    k, d, model = _matrix(info, "k"), _matrix(info, "d"), info.distortion_model
    projection = _matrix(info, "p").reshape(3, 4)
    if re.search(r"(^|[/_])rect(ified)?($|[/_])", topic) and projection.any():
        k, d, model = projection[:, :3], np.empty(0), "plumb_bob"
        body_from_camera = body_from_camera @ _from_rectified(info)
    try:
        return camera_from_info(info.width, info.height, k, d, model, body_from_camera)
    except InputError as error:
        raise InputError(f"the CameraInfo of {topic}: {error}") from error


def _stereo_pose(frames: _StaticFrames, first: Any, second: Any) -> Pose | None:
    """From TF, or from the baseline in the projection matrices, as a pair may share one frame."""
    first_from_second = frames.between(first.header.frame_id, second.header.frame_id)
    if first_from_second is not None and first_from_second[:3, 3].any():
        return first_from_second
    projections = _matrix(first, "p"), _matrix(second, "p")
    if not all(np.isfinite(p).all() and p[0] > 0 for p in projections):
        return None
    first_x, second_x = (-p[3] / p[0] for p in projections)
    baseline = make_pose(np.eye(3), np.array([second_x - first_x, 0.0, 0.0]))
    pose = _from_rectified(first) @ baseline @ invert(_from_rectified(second))
    return pose if first_x != second_x else None
