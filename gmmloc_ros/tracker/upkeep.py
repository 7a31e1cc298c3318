"""Which temporal landmarks the filter keeps, and when it takes new ones."""

from dataclasses import replace

import numpy as np

from gmmloc_ros.arrays import Array
from gmmloc_ros.config.localization import TemporalSettings
from gmmloc_ros.estimation import calibration as cal
from gmmloc_ros.estimation.pose import Matches
from gmmloc_ros.geometry.rig import Rig
from gmmloc_ros.tracker.filter.state import FilterState
from gmmloc_ros.tracker.filter.temporal_landmarks import TemporalLandmarks
from gmmloc_ros.tracker.filter.temporal_update import with_landmarks
from gmmloc_ros.tracker.filter.view import View, views_of
from gmmloc_ros.tracker.track import Outcome
from gmmloc_ros.tracker.vision.capture import Capture
from gmmloc_ros.tracker.vision.new_landmarks import (
    cut_landmarks,
    free_corners,
    stereo_inverse_ranges,
)

_MOST_MISSES = 2
_MOST_ANCHORS = 14
_KEPT_PER_TRACKED = 1.6  # the rest are out of view, and remove drift if they come back
_SHORT, _SCARCE = 0.8, 0.4  # of those wanted
_AMPLE = 1.3  # of the coverage that is enough; with more, even those in view are dropped
_USUAL_INVERSE_RANGE = 0.3  # 1/m
_RANGE_SIGMA = 3.0  # 1/m: so wide that it says nothing, even of the ground at take-off
_GUESS_SHARE = 0.7  # the sigma of a guessed inverse range, over the guess
_CROWDING = 1.6  # how much closer two corners may be than if they were spread evenly
_INTERVAL_NS = 200_000_000


def observed(
    state: FilterState, inliers: Matches, missed: Array, stamp_ns: int, linked: bool
) -> FilterState:
    """Note what the first camera saw, and whether the image was `linked` to the map."""
    old, rows = state.landmarks, inliers.rows
    if not old.size:
        return state
    new = old._replace(
        pixels=np.full((old.size, 2), np.nan),
        seen_ns=old.seen_ns.copy(),
        misses=old.misses.copy(),
        placed=old.placed.copy(),
    )
    new.misses[missed] += 1
    new.pixels[rows], new.seen_ns[rows], new.misses[rows] = inliers.pixels, stamp_ns, 0
    new.placed[rows] |= linked
    return replace(state, landmarks=new)


class Upkeep:
    """`share` is how many landmarks it keeps in view, over the settings' number."""

    def __init__(self, rig: Rig, settings: TemporalSettings) -> None:
        self._rig, self._settings = rig, settings
        self.share = 1.0
        self._next_id, self._looked_ns = 0, 0
        self._usual_inverse_range = _USUAL_INVERSE_RANGE

    def replenished(
        self, state: FilterState, capture: Capture, outcome: Outcome, has_imu: bool
    ) -> FilterState:
        """Drop the landmarks that have failed, and add new ones where the map leaves room."""
        config, landmarks = self._settings, state.landmarks
        sound = (landmarks.misses < _MOST_MISSES) & _is_ahead(state)
        coverage = 0.0 if outcome.prior is None else outcome.prior.coverage
        if coverage >= config.enough_coverage:
            is_ample = coverage >= _AMPLE * config.enough_coverage
            return state.keeping(sound & landmarks.in_view & (not is_ample))
        tracked = int(np.count_nonzero(landmarks.in_view))
        wanted = round(self.share * config.tracked * (1 - coverage / config.enough_coverage / 2))
        waited = abs(capture.stamp_ns - self._looked_ns) >= _INTERVAL_NS
        if not config.enabled or tracked >= (_SHORT if waited else _SCARCE) * wanted:
            return state.keeping(sound)
        self._looked_ns = capture.stamp_ns
        views = views_of(state, self._rig, capture.stamp_ns)
        new = self._cut(state, views[0], capture, outcome, min(wanted - tracked, config.seeds))
        if new is None:
            return state.keeping(sound)
        sigmas = np.full(new.size, _RANGE_SIGMA)
        if len(capture.pyramids) > 1:
            inverse_ranges, found = stereo_inverse_ranges(capture, views, new)
            new = new._replace(inverse_ranges=inverse_ranges, is_seed=~found)
        elif not has_imu:  # until there is parallax, only a guessed range can hold the position
            new, sigmas = new._replace(is_seed=~new.is_seed), _GUESS_SHARE * new.inverse_ranges
        state = state.keeping(self._making_room(state, sound, new.size))
        return with_landmarks(state, views[0], new, np.diag(sigmas**2))

    def _cut(
        self, state: FilterState, view: View, capture: Capture, outcome: Outcome, count: int
    ) -> TemporalLandmarks | None:
        """Up to so many seeds, away from what was matched, and at the view's usual range."""
        taken, ranges_m = state.landmarks.pixels[state.landmarks.in_view], np.empty(0)
        if outcome.prior is not None:
            first, position = outcome.prior.first, outcome.prior.solution.map_from_body[:3, 3]
            taken = np.concatenate([taken, first.pixels])
            ranges_m = np.linalg.norm(first.points - position, axis=1)
        spacing = np.sqrt(capture.pyramids[0][0].size / self._settings.tracked) / _CROWDING
        pixels = free_corners(capture.pyramids[0], view.camera, taken, count, spacing)
        if not len(pixels):
            return None
        usual = _median_inverse_range(state, ranges_m) or self._usual_inverse_range
        lens = state.calibration[cal.LENSES[0]]
        new = cut_landmarks(capture, view, lens, pixels, self._next_id, usual)
        self._usual_inverse_range, self._next_id = usual, self._next_id + new.size
        return new._replace(placed=np.full(new.size, outcome.linked))

    def _making_room(self, state: FilterState, sound: Array, count: int) -> Array:
        """The landmarks to keep. The longest unseen go first, then the least used anchor."""
        landmarks, config = state.landmarks, self._settings
        room = min(round(_KEPT_PER_TRACKED * config.tracked), config.capacity) - count
        order = np.argsort(-landmarks.seen_ns, kind="stable")
        kept = np.zeros(landmarks.size, bool)
        kept[order[sound[order]][:room]] = True
        uses = np.bincount(landmarks.anchors, kept * (0.1 + landmarks.in_view))
        return kept & np.isin(landmarks.anchors, np.argsort(-uses)[: _MOST_ANCHORS - 1])


def _is_ahead(state: FilterState) -> Array:
    return state.landmarks.inverse_ranges > -2 * np.sqrt(state.range_variances) - 0.02


def _median_inverse_range(state: FilterState, prior_ranges_m: Array) -> float | None:
    """The median of what is in view, and known."""
    inverse_ranges = state.landmarks.inverse_ranges
    known = state.landmarks.in_view & ~state.landmarks.is_seed
    values = np.concatenate([abs(inverse_ranges[known]), 1 / prior_ranges_m])
    return float(np.median(values)) if len(values) >= 3 else None
