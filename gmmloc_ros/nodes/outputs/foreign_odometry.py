"""Map from odom, when another node gives the odometry."""

from collections import deque

from gmmloc_ros.arrays import Pose
from gmmloc_ros.geometry.poses import invert, local, retract

_MOST_SAMPLES = 512
_MOST_WAITING = 64
_LONGEST_GAP_NS = 500_000_000


class ForeignOdometry:
    """Pairs our poses with another node's odometry at the same stamps, whichever comes first."""

    def __init__(self) -> None:
        self._samples: deque[tuple[int, Pose]] = deque(maxlen=_MOST_SAMPLES)
        self._waiting: deque[tuple[int, Pose]] = deque(maxlen=_MOST_WAITING)

    def add_pose(self, stamp_ns: int, map_from_base: Pose) -> list[tuple[int, Pose]]:
        """Returns each stamp at which map from odom is now known, with that transform."""
        _append_in_order(self._waiting, stamp_ns, map_from_base)
        return self._pair()

    def add_odometry(self, stamp_ns: int, odom_from_base: Pose) -> list[tuple[int, Pose]]:
        """Returns as `add_pose` does."""
        _append_in_order(self._samples, stamp_ns, odom_from_base)
        return self._pair()

    def _pair(self) -> list[tuple[int, Pose]]:
        paired = []
        while self._waiting and self._samples and self._waiting[0][0] <= self._samples[-1][0]:
            stamp_ns, map_from_base = self._waiting.popleft()
            if (odom_from_base := self._at(stamp_ns)) is not None:
                paired.append((stamp_ns, map_from_base @ invert(odom_from_base)))
        return paired

    def _at(self, stamp_ns: int) -> Pose | None:
        end_ns, second = self._samples[-1]
        for start_ns, first in reversed(self._samples):
            if start_ns == stamp_ns:
                return first
            if start_ns < stamp_ns:
                share = (stamp_ns - start_ns) / (end_ns - start_ns)
                bridged = end_ns - start_ns <= _LONGEST_GAP_NS
                return retract(first, share * local(first, second)) if bridged else None
            end_ns, second = start_ns, first
        return None


def _append_in_order(queue: deque[tuple[int, Pose]], stamp_ns: int, pose: Pose) -> None:
    """A jump back in time starts afresh, and a sample that is merely late is left out."""
    if queue and stamp_ns < queue[-1][0] - _LONGEST_GAP_NS:
        queue.clear()
    if not queue or stamp_ns > queue[-1][0]:
        queue.append((stamp_ns, pose))
