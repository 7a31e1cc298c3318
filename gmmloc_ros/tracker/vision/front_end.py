"""All that is measured in one image, given a predicted state."""

from collections.abc import Sequence
from dataclasses import dataclass

from gmmloc_ros.config import Settings
from gmmloc_ros.geometry.rig import Rig
from gmmloc_ros.maps.structure import VisualStructure
from gmmloc_ros.tracker.filter.map_update import MapMeasurement, expected_pose, is_expected
from gmmloc_ros.tracker.filter.state import FilterState
from gmmloc_ros.tracker.filter.view import View, views_of
from gmmloc_ros.tracker.vision.capture import Capture
from gmmloc_ros.tracker.vision.exposure import Exposure
from gmmloc_ros.tracker.vision.map_error import MapError
from gmmloc_ros.tracker.vision.prior_matcher import PriorMatcher, PriorMatches
from gmmloc_ros.tracker.vision.temporal_matcher import (
    NO_TEMPORAL_MATCHES,
    TemporalMatcher,
    TemporalMatches,
)

_KEPT_SHARE = 0.9  # of the matches: fewer might fit better only by leaving the others out
_PROBED_IMAGES = 5  # the exposure is probed in one of so many


@dataclass(frozen=True)
class Measured:
    """`attempt` is the search for prior landmarks, and `mapped` its solution if that convinces."""

    attempt: PriorMatches | None = None
    mapped: MapMeasurement | None = None
    temporal: TemporalMatches = NO_TEMPORAL_MATCHES

    @property
    def prior(self) -> PriorMatches | None:
        return None if self.mapped is None else self.attempt

    @property
    def count(self) -> int:
        """The first camera's matches."""
        temporal = len(self.temporal.matches.seen_by(0).rows)
        return temporal + (0 if self.prior is None else self.prior.count)


class FrontEnd:
    def __init__(self, structure: VisualStructure, rig: Rig, settings: Settings) -> None:
        exposure = Exposure(settings.tracker.max_exposure_s)
        self.priors = PriorMatcher(structure, rig.cameras[0], exposure, settings)
        self.map_error = MapError(structure)
        self._temporals = TemporalMatcher(exposure, settings)
        self._rig, self._least = rig, settings.tracker.min_inliers
        self._has_landmarks = not structure.is_empty
        self._before: Capture | None = None
        self._images = 0

    def measure(
        self, state: FilterState, views: Sequence[View], capture: Capture, linked: bool
    ) -> Measured:
        """Match both kinds of landmark, and solve for the pose that the prior ones hold.

        A pose takes twice the matches unless the state is `linked` to the map and expects it.
        """
        temporal = self._temporals.match(state, views, self._before, capture)
        if state.world_from_map is None or not self._has_landmarks:
            return Measured(temporal=temporal)
        attempt = self.priors.match(capture, views, expected_pose(state, views[0]))
        if attempt.is_convincing(self._least):
            mapped = self.map_error.measurement(attempt, capture.stamp_ns)
            convinces_alone = attempt.is_convincing(2 * self._least)
            if convinces_alone or (linked and is_expected(state, views[0], mapped)):
                return Measured(attempt, mapped, temporal)
        return Measured(attempt, None, temporal)

    def rematched(
        self, state: FilterState, capture: Capture, matches: PriorMatches
    ) -> PriorMatches | None:
        """The image's matches from a state that has taken in `matches`, if they fit better."""
        views = views_of(state, self._rig, capture.stamp_ns)
        again = self.priors.match_at(capture, views, expected_pose(state, views[0]).map_from_body)
        is_better = again.count > matches.count or again.solution.noise < matches.solution.noise
        least = round(_KEPT_SHARE * matches.count)
        return again if is_better and again.is_convincing(least) else None

    def learn(self, state: FilterState, capture: Capture, measured: Measured, seeing: bool) -> None:
        """Adapt to an image that `state` has taken in, and start the next from it."""
        self._before, self._images = capture, self._images + 1
        probe = self._images % _PROBED_IMAGES == 0
        if measured.mapped is not None and measured.attempt is not None:
            self.map_error.remember(measured.attempt, measured.mapped, capture.stamp_ns)
            self.priors.accept(capture, measured.attempt, probe)
            return
        if measured.attempt is not None:
            self.priors.reject(measured.attempt, forget=seeing)
        if seeing and probe:
            view = views_of(state, self._rig, capture.stamp_ns)[0]
            self._temporals.probe_exposure(state, view, capture)
