"""The fixed-lag smoother, which gives each keyframe's pose with a few seconds of hindsight."""

from dataclasses import replace

import gtsam
import numpy as np

from gmmloc_ros.config import Settings
from gmmloc_ros.estimation.calibration import calibrated_cameras
from gmmloc_ros.estimation.inertial import Preintegrator
from gmmloc_ros.estimation.reprojection import Optics
from gmmloc_ros.estimation.schur import warm_up_schur
from gmmloc_ros.geometry.rig import Rig
from gmmloc_ros.maps.hybrid import Map
from gmmloc_ros.messages import Keyframe, Smoothed
from gmmloc_ros.smoother.bundle_window import adjusted_poses
from gmmloc_ros.smoother.factors import imu_link, pose_prior, reprojections
from gmmloc_ros.smoother.motion_window import MotionWindow


class Smoother:
    def __init__(self, map: Map, rig: Rig, settings: Settings) -> None:
        self._rig, self._up, self._settings = rig, map.up, settings
        self._keyframes: list[Keyframe] = []
        self._motion: MotionWindow | None = None
        self._poses = np.empty((0, 4, 4))

    def warm_up(self) -> None:
        """Load the compiled code."""
        Optics.of(self._rig.cameras).warm_up()
        warm_up_schur()
        self._rig.cameras[0].project(np.ones((1, 3)))

    def smooth(self, keyframe: Keyframe) -> Smoothed | None:
        """Add a keyframe and optimize. None until the window holds two."""
        config = self._settings.smoother
        if not config.enabled:
            return None
        if not self._continues(keyframe):
            self._keyframes, self._motion, self._poses = [], None, self._poses[:0]
        self._keyframes = [*self._keyframes, keyframe][-config.keyframes :]
        velocity, bias = keyframe.velocity, keyframe.bias
        if config.factors == "bundle":
            self._adjust_bundle(keyframe)
        elif self._motion is None:
            self._motion = MotionWindow(keyframe, self._visual(0, keyframe), config.keyframes)
        else:
            self._add_motion(self._motion, keyframe)
            velocity, bias = self._motion.velocity, self._motion.bias
        if len(self._keyframes) < 2:
            return None
        stamps_ns = np.array([member.stamp_ns for member in self._keyframes])
        return Smoothed(keyframe.epoch, keyframe.stamp_ns, stamps_ns, self._poses, velocity, bias)

    def _continues(self, keyframe: Keyframe) -> bool:
        """Whether it follows the last one, and the IMU joins the two if it must."""
        if not self._keyframes:
            return False
        last = self._keyframes[-1]
        follows = (last.epoch, last.stamp_ns) == (keyframe.epoch, keyframe.previous_stamp_ns)
        return follows and (len(keyframe.imu) > 0 or self._settings.smoother.factors == "bundle")

    def _add_motion(self, window: MotionWindow, keyframe: Keyframe) -> None:
        gyro, accel = keyframe.imu_noise.tolist()
        noise = replace(self._rig.imu_noise, gyro_noise=gyro, accel_noise=accel)
        integrator = Preintegrator(noise, self._up, self._settings.imu)
        number, summed = window.newest + 1, integrator.integrate(keyframe.imu, window.bias)
        window.add(keyframe, imu_link(number, summed), self._visual(number, keyframe))
        self._poses = np.array(window.poses)

    def _adjust_bundle(self, keyframe: Keyframe) -> None:
        poses = np.concatenate([self._poses, keyframe.map_from_body[None]])[-len(self._keyframes) :]
        optics = Optics.of(calibrated_cameras(self._rig, keyframe.calibration))
        self._poses = adjusted_poses(self._keyframes, poses, optics) if len(poses) > 1 else poses

    def _visual(self, number: int, keyframe: Keyframe) -> list[gtsam.NonlinearFactor]:
        if self._settings.smoother.factors == "visual":
            cameras = calibrated_cameras(self._rig, keyframe.calibration)
            if factors := reprojections(number, keyframe, cameras):
                return factors
        return [pose_prior(number, keyframe)]
