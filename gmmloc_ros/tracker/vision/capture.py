"""The images of one moment, ready to be searched."""

from dataclasses import dataclass

import numpy as np

from gmmloc_ros.estimation.measuring import Pyramid


@dataclass(frozen=True)
class Capture:
    stamp_ns: int
    pyramids: tuple[Pyramid, ...]

    def repeats(self, other: "Capture | None") -> bool:
        """A working camera's noise never gives one picture twice, unless that is blank."""
        if other is None or not np.array_equal(self.pyramids[0][1], other.pyramids[0][1]):
            return False
        return bool(np.ptp(self.pyramids[0][1]))
