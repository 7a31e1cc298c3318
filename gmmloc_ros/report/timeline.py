"""A run and its truth as columns over time, thinned for drawing."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gmmloc_ros.arrays import Array
from gmmloc_ros.evaluation.score import Pairs
from gmmloc_ros.geometry.trajectory import Trajectory
from gmmloc_ros.messages import State
from gmmloc_ros.report.scene import SceneFrame
from gmmloc_ros.runs.files import Run

WEAK_MATCHES = 25
"""A pose has little support from the map with fewer prior landmarks than this."""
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
    def of(cls, run: Run, truth: Trajectory | None, pairs: Pairs | None) -> "Timeline":
        def per_image(stamps_ns: Array, values: Array) -> Array:
            column = np.full((len(run.stamps_ns) + 1, *values.shape[1:]), np.nan)
            # A stamp that is no image's has row -1, and lands in the spare last row.
            column[frame_rows(run, stamps_ns)] = values
            return column[:-1]

        steps = np.diff(run.stamps_ns, prepend=run.stamps_ns[:1]).clip(min=0)
        positions = per_image(run.trajectory.stamps_ns, run.trajectory.map_from_body[:, :3, 3])
        sigmas = np.sqrt(np.trace(run.covariances[:, :3, :3], axis1=1, axis2=2))
        true = np.full_like(positions, np.nan)
        errors = np.full(len(positions), np.nan)
        if truth is not None and pairs is not None and len(truth):
            since_ns = run.stamps_ns - truth.stamps_ns[0]
            truth_ns = truth.stamps_ns - truth.stamps_ns[0]
            for axis, values in enumerate(truth.map_from_body[:, :3, 3].T):
                true[:, axis] = np.interp(since_ns, truth_ns, values, left=np.nan, right=np.nan)
            errors = np.linalg.norm(
                positions - per_image(pairs.stamps_ns, pairs.true[:, :3, 3]), axis=1
            )
        return cls(steps.cumsum() / 1e9, positions, 100 * sigmas, true, 100 * errors)


def weakly_posed(run: Run, timeline: Timeline) -> Array:
    """A mask (N,) of the images whose pose has little support from the map's landmarks."""
    return np.isfinite(timeline.positions[:, 0]) & (run.prior_matches < WEAK_MATCHES)


def series(run: Run, timeline: Timeline, frame: SceneFrame) -> dict[str, Any]:
    """A long run is drawn by the worst value of each few images, so that no spike or loss hides."""
    starts = np.arange(0, len(run.stamps_ns), len(run.stamps_ns) // _COLUMNS + 1)

    def highest(values: Array) -> list[float | None]:
        worst = np.fmax.reduceat(values, starts).round(3)
        return [value if np.isfinite(value) else None for value in worst.tolist()]

    ranks = np.array([_BEST_TO_WORST.index(State(state)) for state in run.states.tolist()], int)
    all_posed = np.logical_and.reduceat(np.isfinite(timeline.positions[:, 0]), starts)
    true = timeline.true_positions[starts]
    has_errors = np.isfinite(timeline.errors_cm).any()
    return {
        "time": timeline.seconds[starts].round(3).tolist(),
        "states": [_BEST_TO_WORST[rank].value for rank in np.maximum.reduceat(ranks, starts)],
        "positions": frame.points(np.where(all_posed[:, None], timeline.positions[starts], np.nan)),
        "prior": np.minimum.reduceat(run.prior_matches, starts).tolist(),
        "weak": np.logical_or.reduceat(weakly_posed(run, timeline), starts).astype(int).tolist(),
        "temporal": np.minimum.reduceat(run.temporal_matches, starts).tolist(),
        "sigma": highest(timeline.sigmas_cm),
        "error": highest(timeline.errors_cm) if has_errors else None,
        "truth": frame.points(true) if np.isfinite(true).any() else None,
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
