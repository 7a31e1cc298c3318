"""A run and its truth as columns over time, thinned for drawing."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from gmmloc_ros.arrays import Array
from gmmloc_ros.evaluation.score import Pairs
from gmmloc_ros.messages import State
from gmmloc_ros.runs.files import Run

_COLUMNS = 3000
_BEST_TO_WORST = [State.TRACKING, State.COASTING, State.INITIALIZING, State.LOST]


def frame_rows(run: Run, stamps_ns: Array) -> Array:
    """The run's row (N,) for each stamp, or -1."""
    rows = {stamp: row for row, stamp in enumerate(run.stamps_ns.tolist())}
    return np.array([rows.get(stamp, -1) for stamp in stamps_ns.tolist()], np.int64)


@dataclass(frozen=True)
class Timeline:
    """A row for each image, NaN where there is no value. `seconds` never runs backwards."""

    seconds: Array
    positions: Array
    sigmas_cm: Array
    true_positions: Array
    errors_cm: Array

    @classmethod
    def of(cls, run: Run, pairs: Pairs | None) -> "Timeline":
        def spread(stamps_ns: Array, values: Array) -> Array:
            column = np.full((len(run.stamps_ns) + 1, *values.shape[1:]), np.nan)
            column[frame_rows(run, stamps_ns)] = values
            return column[:-1]

        steps = np.diff(run.stamps_ns, prepend=run.stamps_ns[:1]).clip(min=0)
        positions = spread(run.trajectory.stamps_ns, run.trajectory.map_from_body[:, :3, 3])
        sigmas = np.sqrt(np.trace(run.covariances[:, :3, :3], axis1=1, axis2=2))
        true = (
            positions * np.nan if pairs is None else spread(pairs.stamps_ns, pairs.true[:, :3, 3])
        )
        errors = np.linalg.norm(positions - true, axis=1)
        return cls(steps.cumsum() / 1e9, positions, 100 * sigmas, true, 100 * errors)


class View:
    """The 3D view's frame: z up, about the middle of what it shows."""

    def __init__(self, points: Array, up: Array) -> None:
        points = points[np.isfinite(points).all(axis=1)]
        low, high = np.percentile(points, [2, 98], axis=0) if len(points) else np.zeros((2, 3))
        self.radius_m = max(0.5 * float(np.linalg.norm(high - low)), 0.1)
        self._centre = (low + high) / 2
        side = np.cross(up, np.eye(3)[np.argmin(np.abs(up))])
        side /= np.linalg.norm(side)
        self._axes = np.column_stack([np.cross(side, up), side, up])

    def points(self, points: Array) -> list[list[float] | None]:
        """Points (N, 3) of the map in this frame, and None for each that is NaN."""
        rows = ((points - self._centre) @ self._axes).round(3).tolist()
        return [row if math.isfinite(sum(row)) else None for row in rows]


def series(run: Run, timeline: Timeline, view: View) -> dict[str, Any]:
    """A long run is drawn by the worst value of each few images, so that no spike or loss hides."""
    starts = np.arange(0, len(run.stamps_ns), len(run.stamps_ns) // _COLUMNS + 1)

    def highest(values: Array) -> list[float | None]:
        worst = np.fmax.reduceat(values, starts).round(3)
        return [value if np.isfinite(value) else None for value in worst.tolist()]

    ranks = np.array([_BEST_TO_WORST.index(State(state)) for state in run.states.tolist()], int)
    all_posed = np.logical_and.reduceat(np.isfinite(timeline.positions[:, 0]), starts)
    has_truth = np.isfinite(timeline.errors_cm).any()
    return {
        "time": timeline.seconds[starts].round(3).tolist(),
        "states": [_BEST_TO_WORST[rank].value for rank in np.maximum.reduceat(ranks, starts)],
        "positions": view.points(np.where(all_posed[:, None], timeline.positions[starts], np.nan)),
        "prior": np.minimum.reduceat(run.prior_matches, starts).tolist(),
        "temporal": np.minimum.reduceat(run.temporal_matches, starts).tolist(),
        "sigma": highest(timeline.sigmas_cm),
        "error": highest(timeline.errors_cm) if has_truth else None,
        "truth": view.points(timeline.true_positions[starts]) if has_truth else None,
        "stages": {stage: highest(times) for stage, times in run.times_ms.items()},
    }


def cumulative_errors(pairs: Pairs) -> dict[str, list[float]]:
    """The share of all images, posed or not, whose position error is within each limit."""
    errors = {
        name: np.sort(100 * np.linalg.norm(pairs.errors(alignment)[0], axis=1))
        for name, alignment in (("unaligned", None), ("aligned", pairs.alignment()))
    }
    limits = np.linspace(0, 1.3 * np.percentile(errors["unaligned"], 99) + 0.01, 200)
    curves = {
        name: 100 * np.searchsorted(cm, limits, "right") / pairs.images
        for name, cm in errors.items()
    }
    return {name: values.round(4).tolist() for name, values in (curves | {"cm": limits}).items()}
