"""The fixed-lag smoother: motion first, then structure."""

import gtsam

from gmmloc_ros.config import Settings
from gmmloc_ros.estimation.inertial import Preintegrator
from gmmloc_ros.estimation.reprojection import Optics
from gmmloc_ros.geometry.rig import Rig
from gmmloc_ros.maps.hybrid import Map
from gmmloc_ros.messages import Keyframe, Smoothed
from gmmloc_ros.smoother.motion_window import (
    Member,
    add_pose_prior,
    add_visual_factors,
    imu_link,
    optimize_motion,
)
from gmmloc_ros.smoother.structure_window import adjust_window, retriangulate


class Smoother:
    def __init__(self, map: Map, rig: Rig, settings: Settings) -> None:
        self._config, self._cameras = settings.smoother, rig.cameras
        self._optics = Optics.of(rig.cameras)
        self._integrator = Preintegrator(rig.imu_noise, map.up, settings.imu)
        self._window: list[Member] = []

    def warm_up(self) -> None:
        """Load the compiled code."""
        self._optics.warm_up()

    def smooth(self, keyframe: Keyframe) -> Smoothed | None:
        """Add a keyframe and optimize. None until the window holds two."""
        if not self._config.enabled:
            return None
        newest = self._admit(keyframe)
        if len(self._window) < 2:
            return None
        if self._config.factors == "bundle":
            adjust_window(self._window, self._optics)
        elif newest.link is not None:
            breaks = [at for at, member in enumerate(self._window) if member.link is None]
            optimize_motion(self._window[max(breaks, default=0) :])
        state = newest.map_from_body, newest.velocity, newest.bias
        landmarks = retriangulate(self._window, self._optics)
        return Smoothed(keyframe.epoch, keyframe.stamp_ns, *state, *landmarks)

    def _admit(self, keyframe: Keyframe) -> Member:
        """A keyframe that does not follow the last one starts a new window."""
        last = self._window[-1] if self._window else None
        follows = keyframe.epoch, keyframe.previous_stamp_ns
        if last is not None and (last.keyframe.epoch, last.keyframe.stamp_ns) != follows:
            self._window, last = [], None
        state = keyframe.map_from_body, keyframe.velocity, keyframe.bias
        number = 0 if last is None else last.number + 1
        member = Member(
            number, keyframe, *state, gtsam.NonlinearFactorGraph(), gtsam.Values(), None
        )
        if last is not None and len(keyframe.imu) and self._config.factors != "bundle":
            if len(last.keyframe.imu):  # or else the last state's velocity and biases are guesses
                member.link = imu_link(number, self._integrator.integrate(keyframe.imu, last.bias))
            if self._config.factors == "visual":
                add_visual_factors(member, self._cameras)
            else:
                add_pose_prior(member)
        self._window = [*self._window, member][-self._config.keyframes :]
        return member
