"""The rate and the gaps of a series of stamps."""

from dataclasses import dataclass

import numpy as np

from gmmloc_ros.arrays import Array

_GAP_PERIODS = 1.75
_MAX_PAUSE_S = 0.5


@dataclass(frozen=True)
class Timing:
    """`rate_hz` is from the median step, and a gap is a step in which a sample is missing.

    Stamps that come `in_bursts` have no usual step. Their rate is the mean, and a gap is a pause
    that is longer than the usual one between two bursts.
    """

    count: int
    duration_s: float
    rate_hz: float
    gaps: int
    longest_gap_s: float
    repeats: int
    steps_back: int
    in_bursts: bool

    @classmethod
    def of(cls, stamps_ns: Array) -> "Timing":
        steps_s = np.diff(stamps_ns) / 1e9
        forward_s = steps_s[steps_s > 0]
        period_s = float(np.median(forward_s)) if len(forward_s) else np.inf
        usual_s = steps_s[(steps_s >= 0) & (steps_s < _MAX_PAUSE_S)]
        is_crowded = usual_s < usual_s.sum() / max(len(usual_s), 1) / 4
        in_bursts = bool(is_crowded.sum() > 0.45 * len(usual_s) and (~is_crowded).sum() >= 5)
        pause_s = period_s
        if in_bursts:
            pause_s = float(np.median(usual_s[~is_crowded]))
            period_s = float(usual_s.mean())
        gaps_s = forward_s[forward_s > _GAP_PERIODS * pause_s]
        return cls(
            count=len(stamps_ns),
            duration_s=float(forward_s.sum()),
            rate_hz=1 / period_s,
            gaps=len(gaps_s),
            longest_gap_s=float(gaps_s.max(initial=0)),
            repeats=int((steps_s == 0).sum()),
            steps_back=int((steps_s < 0).sum()),
            in_bursts=in_bursts,
        )

    def __str__(self) -> str:
        parts = [f"{self.count} over {self.duration_s:.1f} s at {self.rate_hz:.1f} Hz"]
        parts += ["in bursts"] if self.in_bursts else []
        longest = f"the longest {self.longest_gap_s:.3f} s"
        parts.append(f"{self.gaps} gaps, {longest}" if self.gaps else "no gaps")
        parts += [f"{self.repeats} repeated stamps"] if self.repeats else []
        parts += [f"{self.steps_back} steps back in time"] if self.steps_back else []
        return ", ".join(parts)
