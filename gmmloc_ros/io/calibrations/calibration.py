"""A rig as a file or a bag states it."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass, replace

from gmmloc_ros.arrays import Pose
from gmmloc_ros.geometry.camera import Camera
from gmmloc_ros.geometry.rig import Rig
from gmmloc_ros.io.calibrations.camera_info import is_rectified

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Calibration:
    """A rig, and what else its `source` says. An IMU file alone gives a rig with no cameras.

    Unless `locates_imu`, the body frame is the first camera's, and the IMU cannot be used.
    `topics` has each camera's topic, or an empty text. `rectified` has the cameras of the
    rectified images, if the source describes those too.
    """

    rig: Rig
    form: str
    source: str
    locates_imu: bool = True
    topics: tuple[str, ...] = ()
    imu_topic: str = ""
    rectified: tuple[Camera, ...] = ()

    def located(self, imu_from_first: Pose, imu_from_base: Pose) -> "Calibration":
        """One that lacked the IMU, once something else says where its first camera is."""

        def moved(cameras: tuple[Camera, ...]) -> tuple[Camera, ...]:
            return tuple(
                replace(camera, body_from_camera=imu_from_first @ camera.body_from_camera)
                for camera in cameras
            )

        rig = replace(self.rig, cameras=moved(self.rig.cameras), body_from_base=imu_from_base)
        return replace(self, rig=rig, locates_imu=True, rectified=moved(self.rectified))

    def for_topics(self, topics: Mapping[int, str]) -> "Calibration":
        """With the rectified camera for each index whose image topic is a rectified one."""
        cameras = list(self.rig.cameras)
        for index, topic in topics.items():
            if index >= len(cameras) or not is_rectified(topic):
                continue
            calibrated_on = self.topics[index] if index < len(self.topics) else ""
            if self.rectified:
                cameras[index] = self.rectified[index]
            elif abs(cameras[index].distortion[0]) > 0.05 and not is_rectified(calibrated_on):
                log.warning(
                    "%s is named as rectified, but %s has a distortion, which is applied; it "
                    "must be a calibration of these very images",
                    topic,
                    self.source,
                )
        return replace(self, rig=replace(self.rig, cameras=tuple(cameras)))
