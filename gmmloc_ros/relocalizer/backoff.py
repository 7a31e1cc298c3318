"""Rationing the thorough search, which costs ten quick ones, while a flight is outside the map."""

_FIRST_WAIT_NS = 100_000_000


class Backoff:
    """The wait doubles with each failure. It runs on the images' stamps, so that runs repeat."""

    def __init__(self, longest_s: float) -> None:
        self._longest_ns = round(longest_s * 1e9)
        self._failed_ns = self._wait_ns = 0

    def is_due(self, stamp_ns: int) -> bool:
        return not self._failed_ns <= stamp_ns < self._failed_ns + self._wait_ns

    def failed(self, stamp_ns: int) -> None:
        self._failed_ns = stamp_ns
        self._wait_ns = min(max(2 * self._wait_ns, _FIRST_WAIT_NS), self._longest_ns)

    def succeeded(self) -> None:
        self._wait_ns = 0
