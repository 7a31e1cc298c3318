"""Asking for fixes, and deciding which of them may place the track in the map."""

from typing import NamedTuple

import numpy as np

from gmmloc_ros.arrays import Pose
from gmmloc_ros.config.localization import TrackerSettings
from gmmloc_ros.geometry.poses import invert, separation
from gmmloc_ros.messages import Fix, Query, State
from gmmloc_ros.tracker.estimator import Estimator
from gmmloc_ros.tracker.search.confirmation import Trial
from gmmloc_ros.tracker.search.queries import OpenQuery, Queries
from gmmloc_ros.tracker.track import MapStatus, Outcome
from gmmloc_ros.tracker.vision.capture import Capture
from gmmloc_ros.tracker.vision.prior_matcher import PriorMatches

_NEARBY_M, _NEARBY_RAD = 0.5, 0.2


class Hint(NamedTuple):
    map_from_body: Pose
    radius_m: float


_NO_HINT = Hint(np.eye(4), 0.0)


class Fixes:
    """`hint` is where to look first, until there is a map pose."""

    def __init__(self, estimator: Estimator, settings: TrackerSettings) -> None:
        self.hint = _NO_HINT
        self._estimator, self._settings, self._queries = estimator, settings, Queries(settings)
        self._trial: Trial | None = None
        self._best_support = 0

    def forget(self) -> None:
        self.hint, self._trial, self._best_support = _NO_HINT, None, 0
        self._queries.forget()

    def follow(self, capture: Capture) -> None:
        """Carry the open query, and the fix on trial, to the image that the estimator has taken."""
        self._queries.see(capture.stamp_ns, capture.pyramids[0])
        estimator, trial, track = self._estimator, self._trial, self._estimator.track
        self._trial = None
        world_from_body = None if trial is None else estimator.world_from_body(capture.stamp_ns)
        if trial is None or track is None or world_from_body is None:
            return
        if track.number != trial.track or track.outcome.support:
            return
        matches = self._match(capture, trial.map_from_world @ world_from_body)
        estimator.vision.priors.local_map.remember(matches.first.rows, matches.missed)
        trial.add(matches, world_from_body, estimator.up if track.level else None)
        if trial.is_confirmed:
            estimator.place(capture, matches)
        elif not trial.has_failed:
            self._trial = trial

    def query(
        self, epoch: int, capture: Capture, status: MapStatus, is_keyframe: bool
    ) -> Query | None:
        stamp_ns, outcome, queries = capture.stamp_ns, self._outcome, self._queries
        if status.state is State.TRACKING:
            self.hint, self._best_support = _NO_HINT, max(self._best_support, outcome.support)
            due = queries.is_due_while_tracking(
                stamp_ns, outcome.support, outcome.missed, is_keyframe
            )
        else:
            unbroken = outcome.seeing and status.state is not State.COASTING
            due = queries.is_due_while_searching(stamp_ns, unbroken)
        if not due or (
            status.state is not State.TRACKING and outcome.support >= self._settings.weak_support
        ):
            return None
        track, pose = self._estimator.track, self._estimator.world_from_body(stamp_ns)
        queries.ask(
            OpenQuery(stamp_ns, 0 if track is None else track.number, pose, [capture.pyramids[0]])
        )
        hint = self.hint
        if status.state is State.COASTING and status.map_from_body is not None:
            hint = Hint(status.map_from_body, _NEARBY_M)
        return Query(epoch, stamp_ns, capture.pyramids[0][0], hint.map_from_body, hint.radius_m)

    def accept(self, fix: Fix, capture: Capture | None, status: MapStatus) -> bool:
        """Whether a fix has placed the track at the latest image, which is None if it is no use."""
        query, outcome = self._queries.answered_by(fix), self._outcome
        if query is None or capture is None or not len(fix.landmarks):
            return False
        self._estimator.vision.priors.local_map.prefer(fix.landmarks)
        if outcome.support >= self._settings.weak_support:
            return False
        if (guess := self._carried_forward(fix, query, capture)) is None:
            return False
        is_far = status.map_from_body is not None and _is_far(status.map_from_body, guess)
        if is_far and self._may_be_a_look_alike(fix, status):
            return False
        if not fix.found:
            if not outcome.support:
                self._put_on_trial(guess, capture)
            return False
        matches = self._match(capture, guess)
        least = 2 * max(self._settings.min_inliers, outcome.support)
        if convincing := matches.is_convincing(least):
            self._estimator.place(capture, matches)
        return convincing

    @property
    def _outcome(self) -> Outcome:
        return Outcome() if self._estimator.track is None else self._estimator.track.outcome

    def _match(self, capture: Capture, guess: Pose) -> PriorMatches:
        priors = self._estimator.vision.priors
        priors.widen()
        return priors.match_at(capture, self._estimator.views(capture.stamp_ns), guess)

    def _carried_forward(self, fix: Fix, query: OpenQuery, capture: Capture) -> Pose | None:
        """The pose at the latest image: by the odometry, or else by optical flow."""
        estimator, track = self._estimator, self._estimator.track
        then, now = query.world_from_body, estimator.world_from_body(capture.stamp_ns)
        view, priors = estimator.views(capture.stamp_ns)[0], estimator.vision.priors
        if then is not None and now is not None and track and track.number == query.track:
            return priors.solved_again(fix, view) @ invert(then) @ now
        return priors.carry_forward(fix, query.images, view)

    def _may_be_a_look_alike(self, fix: Fix, status: MapStatus) -> bool:
        """Whether a fix far from the track should give way to it."""
        if status.state is not State.TRACKING:
            return status.state is State.COASTING
        # Where the map expects nothing, an unbroken track outweighs a fix no better than its own.
        unrefuted = self._outcome.missed < self._settings.weak_support
        return not fix.found or (unrefuted and len(fix.landmarks) <= 2 * self._best_support)

    def _put_on_trial(self, guess: Pose, capture: Capture) -> None:
        """Unless a trial of the same place is under way."""
        track, trial = self._estimator.track, self._trial
        world_from_body = self._estimator.world_from_body(capture.stamp_ns)
        if track is None or world_from_body is None:
            return
        if trial is None or _is_far(trial.map_from_world @ world_from_body, guess):
            self._trial = Trial(guess @ invert(world_from_body), track.number, self._settings)


def _is_far(pose: Pose, other: Pose) -> bool:
    distance, angle = separation(pose, other)
    return distance > _NEARBY_M or angle > _NEARBY_RAD
