"""One stream of IMU samples from a gyroscope and an accelerometer that report separately."""

from collections import deque

from gmmloc_ros.arrays import Array
from gmmloc_ros.messages import ImuSample

_MAX_WAITING = 2000
_JUMP_NS = 10**9


class ImuPairer:
    """Gives a sample at each stamp of the gyroscope, with the accelerometer interpolated there.

    A rate waits for the first acceleration at or after it, and is dropped if that comes more than
    `max_gap_s` after the one before: a hole is left as a hole. Either may be up to 1 s late.
    """

    def __init__(self, max_gap_s: float = 0.1) -> None:
        self._max_gap_ns = round(max_gap_s * 1e9)
        self._rates: deque[tuple[int, Array]] = deque(maxlen=_MAX_WAITING)
        self._accelerations: deque[tuple[int, Array]] = deque(maxlen=_MAX_WAITING)

    def add_gyro(self, stamp_ns: int, gyro: Array) -> list[ImuSample]:
        """The samples that are complete by now, in order."""
        return self._add(self._rates, stamp_ns, gyro)

    def add_accel(self, stamp_ns: int, accel: Array) -> list[ImuSample]:
        """As `add_gyro`."""
        return self._add(self._accelerations, stamp_ns, accel)

    def _add(self, queue: deque[tuple[int, Array]], stamp_ns: int, value: Array) -> list[ImuSample]:
        for each in self._rates, self._accelerations:
            if each and stamp_ns < each[0][0] - _JUMP_NS:  # a looped bag, or a clock that was set
                each.clear()
        if not queue or stamp_ns > queue[-1][0]:
            queue.append((stamp_ns, value))
        samples = []
        while (
            self._rates and self._accelerations and self._rates[0][0] <= self._accelerations[-1][0]
        ):
            rate_ns, gyro = self._rates.popleft()
            if (accel := self._acceleration_at(rate_ns)) is not None:
                samples.append(ImuSample(rate_ns, gyro, accel))
        return samples

    def _acceleration_at(self, stamp_ns: int) -> Array | None:
        known = self._accelerations
        while len(known) > 1 and known[1][0] <= stamp_ns:
            known.popleft()
        before_ns, before = known[0]
        if before_ns >= stamp_ns:
            return before.copy() if before_ns == stamp_ns else None
        after_ns, after = known[1]
        if after_ns - before_ns > self._max_gap_ns:
            return None
        return before + (after - before) * ((stamp_ns - before_ns) / (after_ns - before_ns))
