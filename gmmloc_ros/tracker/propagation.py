"""Carrying the state from the latest image to the newest IMU sample, many times for each image."""

import math
from typing import NamedTuple

from gmmloc_ros.tracker.filter import layout as at
from gmmloc_ros.tracker.filter.prediction import predicted
from gmmloc_ros.tracker.filter.state import Body, FilterState
from gmmloc_ros.tracker.imu_model import ImuModel

_COVARIANCE_INTERVAL_NS = 100_000_000


class Propagated(NamedTuple):
    """The `body` now, the latest `state` before it, and the position variance that is new."""

    body: Body
    state: FilterState
    grown_m2: float


class Propagator:
    """The mean follows every sample. The covariance costs far more, and changes slowly.

    So it is propagated only when images stay away, and meanwhile grows by the velocity's error.
    """

    def __init__(self, imu: ImuModel) -> None:
        self._imu = imu
        self._start: FilterState | None = None
        self._latest: Propagated | None = None

    def advance(self, start: FilterState, stamp_ns: int) -> Propagated | None:
        """From the state at an image to a stamp of the IMU's clock. None across a hole."""
        if start is not self._start or self._latest is None:
            self._start, self._latest = start, Propagated(start.body, start, 0.0)
        body, state, _ = self._latest
        if stamp_ns <= body.stamp_ns:
            return self._latest
        if stamp_ns - state.body.stamp_ns >= _COVARIANCE_INTERVAL_NS:
            if (transition := self._imu.transition(state.body, stamp_ns)) is None:
                return None
            state = predicted(state.without_landmarks(), transition)
            body = state.body
        elif (flown := self._imu.flown(body, stamp_ns)) is not None:
            body = flown
        else:
            return None
        coasted_m = state.spread(at.VELOCITY) * (stamp_ns - state.body.stamp_ns) / 1e9
        grown_m2 = max(state.spread(at.POSITION) ** 2 - start.spread(at.POSITION) ** 2, 0.0)
        self._latest = Propagated(body, state, (math.sqrt(grown_m2) + coasted_m) ** 2)
        return self._latest
