"""Images on their way to the tracker: paired, held for the IMU, and dropped when it is behind."""

from collections import deque
from dataclasses import dataclass
from functools import partial
from itertools import takewhile
from typing import Any

from gmmloc_ros.config import Settings

_CAPACITY = 96
_STOPPED_S = 0.5
_MARGIN_S = 0.003  # for the next IMU sample, and for its way here


@dataclass(frozen=True)
class Arrival:
    """`time_s` is when it was received, by the steady clock. Only waiting depends on that."""

    stamp_ns: int
    time_s: float
    message: Any


class Inbox:
    def __init__(self, settings: Settings) -> None:
        self.time_shift_ns, self.dropped = 0, 0
        self._config = settings.ros
        self._tolerance_ns = settings.input.stereo_tolerance_s * 1e9
        self._firsts: deque[Arrival] = deque()
        self._seconds: deque[Arrival] = deque(maxlen=_CAPACITY)
        self._newest_second: Arrival | None = None
        self._newest_imu: Arrival | None = None

    def __bool__(self) -> bool:
        return bool(self._firsts)

    def add_image(self, camera: int, arrival: Arrival) -> None:
        if camera:
            self._newest_second = arrival
            self._seconds.append(arrival)
            return
        self._firsts.append(arrival)
        if len(self._firsts) > _CAPACITY:
            self._firsts.popleft()
            self.dropped += 1

    def add_imu(self, arrival: Arrival) -> None:
        self._newest_imu = arrival

    def due(self, now_s: float) -> int:
        """How many images wait for nothing but their turn."""
        return sum(1 for _ in takewhile(partial(self._has_waited, now_s=now_s), self._firsts))

    def take(self, now_s: float, may_drop: bool = True) -> tuple[list[Arrival], list[int]]:
        """The next frame's one or two images, if any is due, and the stamps of those dropped."""
        if not (due := self.due(now_s)):
            return [], []
        excess = due - self._config.backlog if may_drop else 0
        dropped = [self._firsts.popleft().stamp_ns for _ in range(excess)]
        self.dropped += len(dropped)
        first = self._firsts.popleft()
        return [first, *self._partner(first)], dropped

    def expected_wait_s(self, now_s: float) -> float:
        """When to look again for the oldest image: once the IMU should have reached it."""
        first, imu = self._firsts[0], self._newest_imu
        wait_s = first.time_s + self._config.wait_s - now_s
        wanted_ns = first.stamp_ns + self.time_shift_ns
        if imu is not None and self._is_coming(imu, wanted_ns, now_s):
            reached_s = imu.time_s + (wanted_ns - imu.stamp_ns) / 1e9
            wait_s = min(wait_s, max(reached_s - now_s, 0.0) + _MARGIN_S)
        return max(wait_s, 0.0)

    def _has_waited(self, first: Arrival, now_s: float) -> bool:
        if now_s - first.time_s >= self._config.wait_s:
            return True
        return not (
            self._is_coming(self._newest_imu, first.stamp_ns + self.time_shift_ns, now_s)
            or self._is_coming(self._newest_second, first.stamp_ns - self._tolerance_ns, now_s)
        )

    def _is_coming(self, newest: Arrival | None, stamp_ns: float, now_s: float) -> bool:
        """Whether a sensor is about to reach a stamp: it is alive, and on the same clock."""
        if newest is None or now_s - newest.time_s > _STOPPED_S:
            return False
        return 0 < stamp_ns - newest.stamp_ns < self._config.max_clock_offset_s * 1e9

    def _partner(self, first: Arrival) -> list[Arrival]:
        """Take the second camera's nearest image, and discard those that came before it."""
        gaps = [abs(second.stamp_ns - first.stamp_ns) for second in self._seconds]
        if not gaps or min(gaps) > self._tolerance_ns:
            while self._seconds and self._seconds[0].time_s < first.time_s - _STOPPED_S:
                self._seconds.popleft()
            return []
        return [self._seconds.popleft() for _ in range(gaps.index(min(gaps)) + 1)][-1:]
