"""Recent IMU samples, in order and without the unusable ones."""

from bisect import bisect_left, bisect_right
from itertools import pairwise
from math import hypot

import numpy as np

from gmmloc_ros.arrays import Array
from gmmloc_ros.messages import ImuSample

_CAPACITY = 4096
_LEAST_ROUGH, _ROUGH = 8, 60  # samples
_MEDIAN_SECOND_DIFFERENCE = 1.652  # of white noise, in its sigmas
# Beyond a drone IMU's range, but a gyroscope in degrees must get through to be diagnosed.
_LARGEST_GYRO, _LARGEST_ACCEL = 500.0, 300.0
_RESTART_NS = 1_000_000_000  # two samples this much older than the newest start a new timeline


class ImuBuffer:
    def __init__(self, max_gap_s: float) -> None:
        self.dropped, self._was_stale = 0, False
        self.max_gap_ns = int(max_gap_s * 1e9)
        self._stamps: list[int] = []
        self._readings: list[list[float]] = []

    @property
    def newest_ns(self) -> int | None:
        return self._stamps[-1] if self._stamps else None

    def add(self, sample: ImuSample) -> None:
        """A late sample takes its place in time. Repeats and nonsense are dropped and counted."""
        stamps, reading = self._stamps, sample.gyro.tolist() + sample.accel.tolist()
        stale = bool(stamps) and sample.stamp_ns < stamps[-1] - _RESTART_NS
        if stale and self._was_stale:
            del stamps[:], self._readings[:]
        stale = self._was_stale = stale and not self._was_stale
        at = bisect_left(stamps, sample.stamp_ns)
        repeated = at < len(stamps) and stamps[at] == sample.stamp_ns
        possible = hypot(*reading[:3]) < _LARGEST_GYRO and hypot(*reading[3:]) < _LARGEST_ACCEL
        if stale or repeated or not possible:
            self.dropped += 1
            return
        stamps.insert(at, sample.stamp_ns)
        self._readings.insert(at, reading)
        if len(stamps) > 2 * _CAPACITY:
            del stamps[:_CAPACITY], self._readings[:_CAPACITY]

    def mean(self, stamp_ns: int, half_window_ns: int) -> Array | None:
        """The gyro and accel (6,) about a stamp, or just before it if the samples end there."""
        if not self._stamps or stamp_ns - self._stamps[-1] > self.max_gap_ns:
            return None
        stamp_ns = min(stamp_ns, self._stamps[-1])
        first = bisect_left(self._stamps, stamp_ns - half_window_ns)
        last = bisect_right(self._stamps, stamp_ns + half_window_ns)
        if first == last:  # a slow IMU, or a hole
            if self._stamps[first] - stamp_ns > self.max_gap_ns:
                return None
            first, last = max(first - 1, 0), last + 1
        return np.array(
            [sum(axis) / len(axis) for axis in zip(*self._readings[first:last], strict=True)]
        )

    def roughness(self) -> Array | None:
        """The noise densities (2,) of gyro and accel, were all their latest jitter white noise."""
        if len(self._stamps) < _LEAST_ROUGH:
            return None
        stamps, readings = self._stamps[-_ROUGH:], np.array(self._readings[-_ROUGH:])
        jitter = np.median(abs(np.diff(readings, 2, axis=0)).reshape(-1, 2, 3), axis=(0, 2))
        return jitter / _MEDIAN_SECOND_DIFFERENCE * np.sqrt(np.median(np.diff(stamps)) / 1e9)

    def between(self, start_ns: int, end_ns: int) -> Array | None:
        """Rows (M, 7) of duration, gyro and accel that span the interval; None across a hole.

        The first and last reading are held for as long as a hole may be.
        """
        if not self._stamps or end_ns <= start_ns:
            return None
        first = max(bisect_right(self._stamps, start_ns) - 1, 0)
        last = bisect_left(self._stamps, end_ns) + 1
        stamps, readings = self._stamps[first:last], self._readings[first:last]
        stamps = [min(start_ns, stamps[0]), *stamps, max(end_ns, stamps[-1])]
        readings, rows = [readings[0], *readings, readings[-1]], []
        for (before_ns, after_ns), (before, after) in zip(
            pairwise(stamps), pairwise(readings), strict=True
        ):
            if after_ns - before_ns > self.max_gap_ns:
                return None
            from_ns, to_ns = max(before_ns, start_ns), min(after_ns, end_ns)
            if from_ns < to_ns:
                share = (from_ns + to_ns - 2 * before_ns) / (2 * (after_ns - before_ns))
                mixed = [a + share * (b - a) for a, b in zip(before, after, strict=True)]
                rows.append([(to_ns - from_ns) / 1e9, *mixed])
        return np.array(rows)
