"""When each message of a recording is due."""

_LONGEST_GAP_S = 5.0
_CATCH_UP_S = 0.05


class Pacer:
    """Each sensor is paced by its own stamps, so neither clocks that differ nor jumps stall it.

    A player that falls behind slips, where catching up would flood its listeners.
    """

    def __init__(self, rate: float) -> None:
        self._rate = rate
        self._sensors: dict[type, tuple[int, float]] = {}
        self._played_s = 0.0
        self._origin_s: float | None = None

    def due_s(self, sensor: type, stamp_ns: int, now_s: float) -> float:
        last_ns, last_s = self._sensors.get(sensor, (stamp_ns + 1, 0.0))
        step_s = (stamp_ns - last_ns) / 1e9
        place_s = last_s + step_s if 0 <= step_s <= _LONGEST_GAP_S else self._played_s
        self._sensors[sensor] = stamp_ns, place_s
        self._played_s = max(self._played_s, place_s)
        on_time_s = now_s - self._played_s / self._rate
        if self._origin_s is None:
            self._origin_s = on_time_s
        self._origin_s = max(self._origin_s, on_time_s - _CATCH_UP_S)
        return self._origin_s + self._played_s / self._rate
