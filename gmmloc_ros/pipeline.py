"""The four stages in one process. Every answer comes at once, so a run is deterministic."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeVar

import numpy as np

from gmmloc_ros.config import Settings
from gmmloc_ros.errors import InputError
from gmmloc_ros.geometry.rig import Rig
from gmmloc_ros.maps.hybrid import Map
from gmmloc_ros.memory import release_start_up_memory
from gmmloc_ros.messages import Estimate, Frame, ImuSample, Motion, Reason, Smoothed, State
from gmmloc_ros.relocalizer.relocalizer import Relocalizer, global_query
from gmmloc_ros.seeder.seeder import Seeder
from gmmloc_ros.smoother.smoother import Smoother
from gmmloc_ros.tracker.tracker import Tracker

STAGES = ("tracker", "relocalizer", "seeder", "smoother")

Message = TypeVar("Message")
Answer = TypeVar("Answer")


@dataclass(frozen=True)
class FrameResult:
    """`times_ms` is the CPU time of each stage that ran for this image."""

    estimate: Estimate
    times_ms: dict[str, float]
    smoothed: Smoothed | None = None


class Pipeline:
    """With no map there is only the odometry."""

    def __init__(self, map: Map | None, rig: Rig, settings: Settings) -> None:
        release_start_up_memory()
        self.tracker = Tracker(map, rig, settings)
        self._relocalizer: Relocalizer | None = None
        self._seeder: Seeder | None = None
        self._smoother: Smoother | None = None
        if map is not None:
            self._relocalizer = Relocalizer(map, rig, settings)
            self._seeder = Seeder(map, rig, settings)
            self._smoother = Smoother(map, rig, settings) if settings.smoother.enabled else None
        self._max_bias_m = settings.tracker.max_bias_m
        self._times: dict[str, float] = {}

    def warm_up(self) -> None:
        """Load the network and the compiled code, so that no image's times include that.

        Each step pages in other libraries, so memory is released between them to keep its peak low.
        """
        release_start_up_memory()
        self.tracker.warm_up()
        release_start_up_memory()
        for stage in (self._relocalizer, self._seeder, self._smoother):
            if stage is not None:
                stage.warm_up()
        release_start_up_memory()

    def add_imu(self, sample: ImuSample) -> None:
        self.tracker.add_imu(sample)

    def process(self, frame: Frame) -> FrameResult:
        """Track one frame, after the IMU samples that lead up to it."""
        tracker, timed, self._times = self.tracker, self._timed, {}
        step = timed("tracker", tracker.track, frame)
        if step.query is not None and self._relocalizer is not None:
            fix = timed("relocalizer", self._relocalizer.relocalize, step.query)
            step = timed("tracker", tracker.accept_fix, fix) or step
        if step.survey is not None and self._seeder is not None:
            placement = timed("seeder", self._seeder.place, step.survey)
            step = timed("tracker", tracker.accept_placement, placement) or step
        if step.seed_request is not None and self._seeder is not None:
            seeds = timed("seeder", self._seeder.seed, step.seed_request)
            timed("tracker", tracker.accept_seeds, seeds)
        smoothed = None
        if step.keyframe is not None and self._smoother is not None:
            smoothed = timed("smoother", self._smoother.smooth, step.keyframe)
        return FrameResult(step.estimate, self._times, smoothed)

    def relocalize(self, frame: Frame) -> FrameResult:
        """Localize one frame alone, with no prior. Its velocity is unknown."""
        self._times = {}
        if self._relocalizer is None:
            raise InputError("re-localizing needs a map")
        alone = partial(self._relocalizer.relocalize, max_bias_m=self._max_bias_m)
        fix = self._timed("relocalizer", alone, global_query(frame))
        estimate = Estimate.without_pose(fix.stamp_ns, State.LOST, Reason.NO_FIX)
        if fix.found:
            motion = Motion(
                fix.stamp_ns,
                fix.map_from_body,
                fix.covariance,
                velocity=np.zeros(3),
                velocity_covariance=1e6 * np.eye(3),
                angular_velocity=np.zeros(3),
            )
            estimate = replace(
                estimate, state=State.TRACKING, motion=motion, reason=None, prior_pixels=fix.pixels
            )
        return FrameResult(estimate, self._times)

    def _timed(self, stage: str, call: Callable[[Message], Answer], message: Message) -> Answer:
        start = time.thread_time()
        answer = call(message)
        self._times[stage] = self._times.get(stage, 0.0) + 1e3 * (time.thread_time() - start)
        return answer
