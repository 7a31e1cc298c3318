"""What the tracker tells the smoother, and what it does with the answer."""

from collections import deque

import numpy as np

from gmmloc_ros.estimation.pose import Matches
from gmmloc_ros.geometry.poses import retract
from gmmloc_ros.messages import Keyframe, Motion, Smoothed
from gmmloc_ros.tracker.locator import Sighting
from gmmloc_ros.tracker.motion import MotionModel
from gmmloc_ros.tracker.nursery import Nursery
from gmmloc_ros.tracker.temporal import LANDMARK, TemporalStore

_AWAITED = 8
_FEEDBACK = 0.3  # the smoother saw the same data, so its state is blended in, not added as evidence


class Keyframes:
    def __init__(self, interval_s: float, motion: MotionModel, store: TemporalStore) -> None:
        self._interval_ns, self._motion, self._store = interval_s * 1e9, motion, store
        self._sent: deque[Keyframe] = deque(maxlen=_AWAITED)

    def is_due(self, stamp_ns: int) -> bool:
        return not self._sent or stamp_ns - self._sent[-1].stamp_ns >= 0.98 * self._interval_ns

    def make(self, epoch: int, motion: Motion, sighting: Sighting, nursery: Nursery) -> Keyframe:
        store, solution, seeds = self._store, sighting.solution, nursery.rows
        previous_ns = self._sent[-1].stamp_ns if self._sent else motion.stamp_ns
        imu = (
            self._motion.imu_between(previous_ns, motion.stamp_ns)
            if self._motion.inertial
            else None
        )
        counted = sighting.matches.whitening * solution.inliers[:, None, None] / solution.noise**0.5
        matches = sighting.matches._replace(whitening=counted)
        unweighted = np.zeros((len(seeds), 2, 2))
        sown = Matches.of(
            seeds, store.landmarks.points, nursery.pixels[seeds], unweighted, temporal=True
        )
        rows = Matches.join([matches.take(solution.inliers | matches.temporal), sown])
        ids, planes = np.full(len(rows.rows), -1), np.zeros((len(rows.rows), 4))
        ids[rows.temporal] = store.ids[rows.rows[rows.temporal]]
        planes[rows.temporal] = store.planes[rows.rows[rows.temporal]]
        # The solver's prior held the pose a little; this is where vision alone would have put it.
        release = -np.linalg.solve(solution.information + 1e2 * np.eye(6), solution.gradient)
        keyframe = Keyframe(
            epoch=epoch,
            stamp_ns=motion.stamp_ns,
            previous_stamp_ns=previous_ns,
            map_from_body=motion.map_from_body,
            velocity=motion.velocity,
            bias=self._motion.bias,
            visual_pose=retract(solution.map_from_body, release),
            visual_information=solution.information,
            imu=np.empty((0, 7)) if imu is None else imu,
            cameras=rows.cameras,
            pixels=rows.pixels,
            whitening=rows.whitening,
            points=rows.points,
            temporal_ids=ids,
            planes=planes,
        )
        self._sent.append(keyframe)
        return keyframe

    def accept(self, smoothed: Smoothed) -> None:
        """Carry the change at that keyframe forward, and take the landmarks that improved."""
        sent = next((k for k in self._sent if k.stamp_ns == smoothed.stamp_ns), None)
        if sent is None:
            return
        if len(sent.imu) and sent is self._sent[-1]:
            velocity, bias = smoothed.velocity - sent.velocity, smoothed.bias - sent.bias
            self._motion.nudge(_FEEDBACK * velocity, _FEEDBACK * bias)
        store = self._store
        rows, alive = store.find(smoothed.temporal_ids)
        points, covariances = smoothed.points[alive], smoothed.covariances[alive]
        before, after = (
            np.einsum("nii->n", store.uncertainty[rows]),
            np.einsum("nii->n", covariances),
        )
        moved = ((points - store.landmarks.points[rows]) ** 2).sum(axis=1) > 9 * (before + after)
        better = (store.kinds[rows] == LANDMARK) & ((after < before) | moved)
        store.settle(rows[better], points[better], covariances[better])

    def clear(self) -> None:
        self._sent.clear()
