"""Correcting a predicted state by all that one image measured."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gmmloc_ros.arrays import Array
from gmmloc_ros.config import Settings
from gmmloc_ros.estimation import calibration as cal
from gmmloc_ros.estimation.pose import Matches
from gmmloc_ros.geometry.poses import log_rotation
from gmmloc_ros.geometry.rig import Rig
from gmmloc_ros.tracker.filter import layout as at
from gmmloc_ros.tracker.filter.drift import with_drift
from gmmloc_ros.tracker.filter.map_update import MapMeasurement, aged, map_residuals
from gmmloc_ros.tracker.filter.state import FilterState
from gmmloc_ros.tracker.filter.temporal_update import Vetted, temporal_residuals, without_outliers
from gmmloc_ros.tracker.filter.triangulation import (
    Triangulated,
    hover_residuals,
    is_hovering,
    triangulated,
)
from gmmloc_ros.tracker.filter.view import View, views_of

_LARGEST_SURPRISE = 10.0
_LARGEST_NOISE, _NOISE_RATE = 5.0, 0.2
_MOTION_SHARE = 0.3  # of each correction of mount, clock and readout, which tempers a poor start
_LEAST_INLIER_SHARE, _LEAST_TO_JUDGE = 0.4, 10


class Fusion(NamedTuple):
    """The corrected `state`, and the first camera's temporal matches, by whether they agreed.

    `surprises` (2,) are the squared corrections of attitude and velocity, over the expected ones.
    """

    state: FilterState
    inliers: Matches
    outliers: Array
    surprises: Array
    outvoted: bool

    @property
    def agrees(self) -> bool:
        """Whether the prediction was as good as it claimed."""
        return bool(self.surprises.max() < _LARGEST_SURPRISE) and not self.outvoted


def fuse(
    prediction: FilterState,
    views: Sequence[View],
    given: Rig,
    stamp_ns: int,
    mapped: MapMeasurement | None,
    temporal: Matches,
    settings: Settings,
) -> Fusion:
    """The map goes first. While it has support enough, temporal landmarks have no say in the pose.

    They may be on something that creeps, and would then outvote it. `views` are the prediction's.
    """
    state, support = prediction, 0
    if mapped is not None:
        support = len(mapped.inliers.seen_by(0).rows)
        state = _with_map(aged(state, mapped), views, given, stamp_ns, mapped)
    agreed = np.zeros(0, bool)
    if len(temporal.rows):
        seen_from = views if mapped is None else views_of(state, given, stamp_ns)
        ripe_px = settings.temporal.free_parallax_px
        found = triangulated(state, seen_from[0], temporal, stamp_ns, ripe_px)
        state, vetted = _vetted(found, seen_from, temporal)
        agreed = vetted.inliers
        if agreed.any() and support >= settings.tracker.weak_support:
            state = state.with_ranges_updated(vetted.innovation)
        elif agreed.any():
            state = state.updated(vetted.innovation, _temporal_shares(prediction))
            state = with_drift(state, seen_from[0], temporal, stamp_ns)
            state = _held_if_hovering(state, given, stamp_ns, temporal.rows[agreed], found)
    first = temporal.cameras == 0
    judged = mapped is None and len(agreed) >= _LEAST_TO_JUDGE
    return Fusion(
        state=state,
        inliers=temporal.take(agreed & first),
        outliers=temporal.rows[~agreed & first],
        surprises=_surprises(prediction, state),
        outvoted=judged and bool(agreed.mean() < _LEAST_INLIER_SHARE),
    )


def _with_map(
    state: FilterState, views: Sequence[View], given: Rig, stamp_ns: int, mapped: MapMeasurement
) -> FilterState:
    def updated(views: Sequence[View]) -> FilterState:
        return state.updated(state.innovation(map_residuals(state, views, mapped)))

    once = updated(views)
    if state.has_gyroscope:
        return once
    # Without a gyroscope only this image tells the turning, and nothing tells the speed well.
    turning = once.twist_beyond(1.0) * np.repeat([1, 0], 3)
    twice = updated(views_of(state, given, stamp_ns, turning))
    # The skew then tells the turning too, and does so nearly as well with its sign reversed.
    if given.readout_s >= 0 > cal.readout_s(given, twice.calibration):
        twice.calibration[cal.READOUT] = -given.readout_s
    return twice


def _held_if_hovering(
    state: FilterState, given: Rig, stamp_ns: int, rows: Array, found: Triangulated
) -> FilterState:
    if not is_hovering(state, rows):
        return state
    view = views_of(state, given, stamp_ns)[0]
    return state.updated(state.innovation(hover_residuals(state, view, rows, found.parallax_px)))


def _temporal_shares(prediction: FilterState) -> Array:
    """How much of their say temporal landmarks have in the calibration.

    None in the lens: their ranges take up most of its error, and on real images what is left is
    mostly their own. None in anything without a gyroscope, as they then measure the motion too.
    """
    shares = np.full(cal.SIZE, _MOTION_SHARE if prediction.has_gyroscope else 0.0)
    for lens in cal.LENSES:
        shares[lens] = 0
    return shares


def _vetted(
    found: Triangulated, views: Sequence[View], matches: Matches
) -> tuple[FilterState, Vetted]:
    """The matches without outliers, and the state with their noise adapted to their errors."""
    state = found.state
    residuals = temporal_residuals(state, views, matches, found.parallax_px * found.doubts)
    vetted = without_outliers(state.innovation(residuals))
    noise = state.temporal_noise * min(vetted.excess, _LARGEST_NOISE) ** _NOISE_RATE
    return replace(state, temporal_noise=min(max(noise, 1.0), _LARGEST_NOISE)), vetted


def _surprises(before: FilterState, after: FilterState) -> Array:
    turn = after.body.world_from_body[:3, :3] @ before.body.world_from_body[:3, :3].T
    turned = math.hypot(*log_rotation(turn).tolist())
    sped = math.dist(after.body.velocity.tolist(), (turn @ before.body.velocity).tolist())
    expected = after.expected_steps.tolist()
    of_turn, of_speed = (max(sum(expected[part]), 1e-14) for part in (at.TURN, at.VELOCITY))
    return np.array([turned**2 / of_turn, sped**2 / of_speed])
