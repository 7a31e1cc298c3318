"""A gyroscope and an accelerometer on separate topics, as a RealSense has them by default."""

from collections import deque

from gmmloc_ros.arrays import Array
from gmmloc_ros.messages import ImuSample

GYRO_SUFFIX, ACCEL_SUFFIX = "/gyro/sample", "/accel/sample"
_CAPACITY = 2000
_LONGEST_GAP_NS = 100_000_000


class SplitImu:
    """Each gyroscope reading waits for the accelerometer's next, and gets the interpolated one."""

    def __init__(self) -> None:
        self._gyros: deque[tuple[int, Array]] = deque(maxlen=_CAPACITY)
        self._accels: deque[tuple[int, Array]] = deque(maxlen=_CAPACITY)

    def add_gyro(self, stamp_ns: int, gyro: Array) -> list[ImuSample]:
        """Returns the samples that are now complete."""
        return self._add(self._gyros, stamp_ns, gyro)

    def add_accel(self, stamp_ns: int, accel: Array) -> list[ImuSample]:
        return self._add(self._accels, stamp_ns, accel)

    def _add(self, queue: deque[tuple[int, Array]], stamp_ns: int, value: Array) -> list[ImuSample]:
        if queue and stamp_ns < queue[-1][0] - _LONGEST_GAP_NS:  # time has jumped back
            self._gyros.clear()
            self._accels.clear()
        if not queue or stamp_ns > queue[-1][0]:
            queue.append((stamp_ns, value))
        return self._complete()

    def _complete(self) -> list[ImuSample]:
        samples = []
        while self._gyros and len(self._accels) > 1:
            (start_ns, before), (end_ns, after) = self._accels[0], self._accels[1]
            if self._gyros[0][0] > end_ns:
                self._accels.popleft()
                continue
            stamp_ns, gyro = self._gyros.popleft()
            if stamp_ns >= start_ns and end_ns - start_ns <= _LONGEST_GAP_NS:
                share = (stamp_ns - start_ns) / (end_ns - start_ns)
                samples.append(ImuSample(stamp_ns, gyro, before + share * (after - before)))
        return samples
