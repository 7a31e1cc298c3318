"""The rate and the gaps of a series of stamps."""

from dataclasses import dataclass

import numpy as np

from gmmloc_ros.arrays import Array

_GAP_PERIODS = 1.75


@dataclass(frozen=True)
class Timing:
    """`rate_hz` is from the median step, and a gap is a step in which a sample is missing."""

    count: int
    duration_s: float
    rate_hz: float
    gaps: int
    longest_gap_s: float
    repeats: int
    steps_back: int

    @classmethod
    def of(cls, stamps_ns: Array) -> "Timing":
        steps_s = np.diff(stamps_ns) / 1e9
        forward_s = steps_s[steps_s > 0]
        period_s = float(np.median(forward_s)) if len(forward_s) else np.inf
        gaps_s = forward_s[forward_s > _GAP_PERIODS * period_s]
        return cls(
            len(stamps_ns),
            float(forward_s.sum()),
            1 / period_s,
            len(gaps_s),
            float(gaps_s.max(initial=0)),
            int((steps_s == 0).sum()),
            int((steps_s < 0).sum()),
        )

    def __str__(self) -> str:
        parts = [f"{self.count} over {self.duration_s:.1f} s at {self.rate_hz:.1f} Hz"]
        longest = f"the longest {self.longest_gap_s:.3f} s"
        parts.append(f"{self.gaps} gaps, {longest}" if self.gaps else "no gaps")
        parts += [f"{self.repeats} repeated stamps"] if self.repeats else []
        parts += [f"{self.steps_back} steps back in time"] if self.steps_back else []
        return ", ".join(parts)
