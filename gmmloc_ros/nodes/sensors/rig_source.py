"""Where the tracker's calibration comes from."""

import time
from dataclasses import dataclass

import numpy as np
from sensor_msgs.msg import CameraInfo
from std_msgs.msg import String

from gmmloc_ros.arrays import Pose
from gmmloc_ros.errors import InputError
from gmmloc_ros.geometry.camera import Camera
from gmmloc_ros.geometry.poses import invert
from gmmloc_ros.geometry.rig import Rig
from gmmloc_ros.io.calibrations.camera_info import camera_of, stereo_pose
from gmmloc_ros.io.calibrations.rigs import Calibration, load_camera_calibration
from gmmloc_ros.io.calibrations.static_frames import StaticFrames
from gmmloc_ros.io.recordings.frames import choose_cameras, with_cameras
from gmmloc_ros.nodes.common.base import ERROR, WARN, BaseNode, Problem
from gmmloc_ros.nodes.common.parameters import optional_path
from gmmloc_ros.nodes.outputs.mount import base_from_camera
from gmmloc_ros.nodes.sensors.streams import Sensors
from gmmloc_ros.nodes.sensors.subscription import Input
from gmmloc_ros.nodes.transport import topics
from gmmloc_ros.nodes.transport.channel import read_rig

_GRACE_S = 0.5  # after the first image, for the other sensors to be heard as well


@dataclass(frozen=True)
class Found:
    """Unless `locates_imu`, the IMU cannot be used. `body_frame` is its name in TF, if known."""

    rig: Rig
    source: str
    locates_imu: bool = True
    body_frame: str = ""


class RigSource:
    """The `calibration` parameter, else the player, else CameraInfo and TF, else the map's rig."""

    def __init__(self, node: BaseNode, sensors: Sensors, frames: StaticFrames) -> None:
        self.problems: list[Problem] = []
        self._settings, self._sensors, self._frames = node.settings, sensors, frames
        self._given: Found | None = None
        self._infos: list[Input] = []
        self._first_image_s: float | None = None
        if path := optional_path(node.arguments.calibration):
            names = self._settings.ros.cam0_topic, self._settings.ros.cam1_topic
            read = load_camera_calibration(path).for_topics(dict(enumerate(names)))
            self._given = Found(self._chosen(read.rig, path), str(path), read.locates_imu)
            return
        node.listen(String, topics.RECORDED_RIG, self._on_recorded, topics.LATCHED)
        for camera in sensors.cameras:
            folder = camera.name.removesuffix("/compressed").rpartition("/")[0]
            self._infos.append(Input(node, f"{folder}/camera_info", CameraInfo, 1, None))

    def find(self, map_rig: Rig | None) -> Found | None:
        """The best rig by now. If there is none, `problems` says what is missing."""
        self.problems = []
        try:
            found = self._placed(self._given) if self._given else self._from_topics(map_rig)
        except InputError as error:
            self.problems.append((ERROR, str(error)))
            return None
        if found and not found.locates_imu and self._sensors.imu.latest is not None:
            self.problems.append((WARN, f"{found.source} does not place the IMU: it is not used"))
        return found

    def body_from_base(self, found: Found) -> Pose | None:
        """By `ros.mount`, or else the rig's own, or else TF's."""
        if mount := self._settings.ros.mount:
            return found.rig.cameras[0].body_from_camera @ invert(base_from_camera(mount))
        if not np.array_equal(found.rig.body_from_base, np.eye(4)):
            return found.rig.body_from_base
        base = self._settings.ros.base_frame
        body = found.body_frame or (self._sensors.imu.frame if found.locates_imu else "")
        if body and (body_from_base := self._frames.find(body, base)) is not None:
            return body_from_base
        camera_from_base = self._frames.find(self._sensors.cameras[0].frame, base)
        if camera_from_base is None:
            return None
        return found.rig.cameras[0].body_from_camera @ camera_from_base

    def _placed(self, given: Found) -> Found:
        """TF may know where the IMU is when the calibration does not."""
        imu, first = self._sensors.imu.frame, self._sensors.cameras[0].frame
        imu_from_first = self._frames.find(imu, first) if imu and first else None
        if given.locates_imu or imu_from_first is None:
            return given
        imu_from_body = imu_from_first @ invert(given.rig.cameras[0].body_from_camera)
        placed = Calibration(given.rig, "", "").located(imu_from_body, np.eye(4))
        return Found(placed.rig, f"{given.source} and TF")

    def _chosen(self, rig: Rig, source: object) -> Rig:
        indices = choose_cameras(range(len(rig.cameras)), self._settings.input, source)
        return with_cameras(rig, indices)

    def _on_recorded(self, message: String) -> None:
        self._given = Found(read_rig(message.data), "the recording")
        for info in self._infos:
            info.close()

    def _from_topics(self, map_rig: Rig | None) -> Found | None:
        for info in self._infos:
            info.take()
            info.follow()
        if self._sensors.cameras[0].latest is None:
            return None
        self._first_image_s = self._first_image_s or time.monotonic()
        waited_s = time.monotonic() - self._first_image_s
        sources = [*self._sensors.cameras, *self._infos, self._sensors.imu]
        expected = any(each.published and each.latest is None for each in sources)
        if expected and waited_s < _GRACE_S:
            return None
        if self._infos[0].latest is not None:
            return self._from_infos(waited_s)
        if self._infos[0].published or map_rig is None:
            raise InputError(f"no calibration: set 'calibration', or publish {self._infos[0].name}")
        return self._from_map(map_rig) if waited_s >= _GRACE_S else None

    def _from_map(self, map_rig: Rig) -> Found:
        rig, missing = self._chosen(map_rig, "the map"), f"no calibration on {self._infos[0].name}"
        try:
            rig.cameras[0].check_size(self._sensors.cameras[0].latest.decode())
        except InputError as error:
            raise InputError(f"{missing}, and the map's does not fit: {error}") from error
        self.problems.append((WARN, f"{missing}: assuming the rig that recorded the map"))
        return Found(rig, "the map")

    def _from_infos(self, waited_s: float) -> Found:
        images = self._sensors.cameras
        imu, first = self._sensors.imu.frame, images[0].frame
        body_from_first = self._frames.find(imu or first, first)
        if body_from_first is None:
            unlinked = f"/tf_static does not link the IMU's '{imu}' to the camera's '{first}'"
            if waited_s < self._settings.ros.silence_s:
                raise InputError(unlinked)
            self.problems.append((WARN, unlinked))
            imu, body_from_first = "", np.eye(4)
        cameras = [self._camera(0, body_from_first)]
        if len(images) > 1 and images[1].latest is not None:
            second = self._second_camera(body_from_first)
            if second is None:
                lacking = f"{self._infos[1].name} or the place of '{images[1].frame}'"
                self.problems.append((WARN, f"{lacking} is missing: going on in mono"))
            else:
                cameras.append(second)
        return Found(Rig(tuple(cameras)), "CameraInfo and TF", bool(imu), imu or first)

    def _second_camera(self, body_from_first: Pose) -> Camera | None:
        first, second = (camera.frame for camera in self._sensors.cameras)
        if (info := self._infos[1].latest) is None:
            return None
        by_tf = self._frames.find(first, second)
        if (first_from_second := stereo_pose(self._infos[0].latest, info, by_tf)) is None:
            return None
        return self._camera(1, body_from_first @ first_from_second)

    def _camera(self, index: int, body_from_camera: Pose) -> Camera:
        info, topic = self._infos[index].latest, self._sensors.cameras[index].name
        image = self._sensors.cameras[index].latest
        size = (image.width, image.height) if hasattr(image, "width") else None
        try:
            return camera_of(info, topic, body_from_camera, size)
        except InputError as error:
            raise InputError(f"{self._infos[index].name}: {error}") from error
