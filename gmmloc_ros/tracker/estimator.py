"""The estimator of one vehicle: for each image it predicts, measures, solves and fuses."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gmmloc_ros.arrays import Pose
from gmmloc_ros.config import Settings
from gmmloc_ros.estimation.calibration import prior_sigmas, readout_s, time_shift_ns
from gmmloc_ros.estimation.pose import NO_MATCHES
from gmmloc_ros.geometry.poses import invert
from gmmloc_ros.geometry.rig import Rig
from gmmloc_ros.maps.hybrid import Map
from gmmloc_ros.maps.structure import VisualStructure
from gmmloc_ros.messages import Seeds
from gmmloc_ros.tracker.filter.fusion import Fusion, fuse
from gmmloc_ros.tracker.filter.map_update import MapMeasurement, is_expected, placed
from gmmloc_ros.tracker.filter.prediction import Transition, predicted
from gmmloc_ros.tracker.filter.scan_update import shared_errors, with_planes
from gmmloc_ros.tracker.filter.start import Learnt, started, with_imu, with_lenses, without_imu
from gmmloc_ros.tracker.filter.state import FilterState
from gmmloc_ros.tracker.filter.view import View, body_at_image, views_of
from gmmloc_ros.tracker.imu_model import ImuModel
from gmmloc_ros.tracker.starter import Starter
from gmmloc_ros.tracker.track import Outcome, Track
from gmmloc_ros.tracker.upkeep import Upkeep, observed
from gmmloc_ros.tracker.vision.capture import Capture
from gmmloc_ros.tracker.vision.front_end import FrontEnd, Measured
from gmmloc_ros.tracker.vision.prior_matcher import PriorMatches

_log = logging.getLogger(__name__)
_LEAST_LINKS = 4  # matches that, with the IMU's word, show an image to follow from earlier ones
_PLACING_ROUNDS = 8
_POOR_SHARE = 0.4  # of the last image's matches; with fewer, the IMU may have misled the search


class _Prediction(NamedTuple):
    """The `state` that a `transition` leads to, and its cameras' `views` at the image."""

    transition: Transition
    state: FilterState
    views: list[View]


class Estimator:
    """`track` is None until the filter has been given a scale."""

    def __init__(self, map: Map | None, rig: Rig, settings: Settings) -> None:
        self.track: Track | None = None
        self.up = np.array((0.0, 0.0, 1.0) if map is None else map.up)
        self.prior_sigmas = prior_sigmas(rig, settings.calibration)
        self.imu = ImuModel(rig.imu_noise, settings)
        self.vision = FrontEnd(
            VisualStructure.empty() if map is None else map.structure, rig, settings
        )
        self._starter = Starter(rig, self.imu, Learnt.nothing(self.prior_sigmas), settings)
        self.upkeep = Upkeep(rig, settings.temporal)
        self._rig, self._settings = rig, settings

    def step(self, capture: Capture, usable: bool) -> None:
        """Advance to an image. One that is not `usable` only moves the time on."""
        with self._restarting_on_breakdown():
            self._step(capture, usable)

    @contextmanager
    def _restarting_on_breakdown(self) -> Iterator[None]:
        try:
            yield
        except np.linalg.LinAlgError:
            _log.warning("The filter has lost its precision, and starts again.")
            self.track = None

    def _step(self, capture: Capture, usable: bool) -> None:
        track, stamp_ns = self.track, capture.stamp_ns
        if track is None or self._is_spent(track, stamp_ns):
            self._start(capture, usable)
            return
        track, best = self._predict(track, stamp_ns)
        measured = self._measure_and_solve(track, best, capture) if usable else Measured()
        taken, fusion = self._fuse(track, best, measured, stamp_ns)
        self.track = self._concluded(track, capture, measured, fusion, taken.inertial)
        if self.track.outcome.seeing:
            jolted = taken is not best.transition
            self.track = self._judge_imu(self.track, taken, fusion, jolted)

    def place(self, capture: Capture, matches: PriorMatches) -> None:
        """Take in the latest image's matches, which a fix has led to. The odometry goes on."""
        track = self.track
        if track is None or not track.settled:
            pose = matches.solution.map_from_body
            track = self._starter.from_fix(capture.stamp_ns, pose, self.up)
        with self._restarting_on_breakdown():
            measured, fusion = self._fuse_until_it_fits(track, capture, matches)
            fusion = fusion._replace(inliers=track.state.landmarks.last_matches())
            self.track = self._concluded(track, capture, measured, fusion, track.outcome.inertial)

    def _fuse_until_it_fits(
        self, track: Track, capture: Capture, matches: PriorMatches
    ) -> tuple[Measured, Fusion]:
        """Through a wrong lens only a part of the view fits, at a wrong pose.

        So the image is matched again through the lens that this has taught, while it fits better.
        """
        state, stamp_ns = track.state, capture.stamp_ns
        for rounds_left in reversed(range(_PLACING_ROUNDS if matches.is_loose else 1)):
            mapped = self.vision.map_error.measurement(matches, stamp_ns)
            views = views_of(state, self._rig, stamp_ns)
            if not is_expected(state, views[0], mapped):
                state = self._placed(track, state, mapped, stamp_ns)
            fusion = fuse(state, views, self._rig, stamp_ns, mapped, NO_MATCHES, self._settings)
            state = fusion.state
            better = self.vision.rematched(state, capture, matches) if rounds_left else None
            if better is None:
                break
            self.vision.map_error.remember(matches, mapped, stamp_ns)
            matches = better
        return Measured(matches, mapped), fusion

    def start_at(self, capture: Capture, map_from_body: Pose) -> None:
        """Start a track at a guessed scale, which the caller must then set. It is not placed."""
        self._begin(self._starter.from_fix(capture.stamp_ns, map_from_body, self.up), capture)

    def take_planes(self, seeds: Seeds) -> None:
        if (track := self.track) is not None and track.outcome.linked:
            readout = readout_s(self._rig, track.state.calibration)
            self.track = replace(track, state=with_planes(track.state, seeds, readout))
            world_from_map = track.state.world_from_map
            if world_from_map is not None and len(seeds.ids) and not track.outcome.support:
                pose = invert(world_from_map) @ track.state.body.world_from_body
                self.vision.map_error.rest_on_scan(shared_errors(seeds, pose))

    def unplace(self) -> None:
        """Forget where the map is."""
        if (track := self.track) is not None:
            landmarks = track.state.landmarks
            landmarks = landmarks._replace(placed=np.zeros(landmarks.size, bool))
            state = replace(track.state, world_from_map=None, landmarks=landmarks)
            outcome = replace(track.outcome, prior=None, attempt=None, linked=False)
            self.track = replace(track, state=state, outcome=outcome)

    def stop(self) -> None:
        """End the track. What it has learnt of the rig stays."""
        if self.track is not None:
            self._starter.learnt = Learnt.of(self.track.state)
        self.track = None

    @property
    def time_shift_ns(self) -> int:
        known = self._starter.learnt if self.track is None else self.track.state
        return time_shift_ns(self._rig, known.calibration)

    def views(self, stamp_ns: int) -> list[View]:
        """The cameras at an image. With no track they have only their calibration to offer."""
        if self.track is None:
            return views_of(started(stamp_ns, np.eye(3), self._starter.learnt), self._rig, stamp_ns)
        return views_of(self.track.state, self._rig, stamp_ns)

    def world_from_body(self, stamp_ns: int) -> Pose | None:
        """The pose at the latest image, if the odometry has settled."""
        if self.track is None or not self.track.settled:
            return None
        return self.track.state.body.pose_at(stamp_ns + self.time_shift_ns)

    def _predict(self, track: Track, stamp_ns: int) -> tuple[Track, _Prediction]:
        best = self.imu.best_transition(track.state.body, self._on_imu_clock(track, stamp_ns))
        if best.inertial:
            track = replace(track, state=with_imu(track.state, self.prior_sigmas))
        return track, self._prediction(track, best, stamp_ns)

    def _prediction(self, track: Track, transition: Transition, stamp_ns: int) -> _Prediction:
        state = predicted(track.state, transition)
        return _Prediction(transition, state, views_of(state, self._rig, stamp_ns))

    def _predictions(self, track: Track, best: _Prediction, stamp_ns: int) -> Iterator[_Prediction]:
        """The most precise first, and a steady one last. The others are seldom needed."""
        yield best
        imu_ns = self._on_imu_clock(track, stamp_ns)
        for transition in self.imu.fallbacks(track.state.body, best.transition, imu_ns):
            yield self._prediction(track, transition, stamp_ns)

    def _on_imu_clock(self, track: Track, stamp_ns: int) -> int:
        return max(stamp_ns + self.time_shift_ns, track.state.body.stamp_ns + 1)

    def _measure_and_solve(self, track: Track, best: _Prediction, capture: Capture) -> Measured:
        """From the best prediction, and if that finds little, from the one without the IMU."""
        linked = track.outcome.linked
        measured = self.vision.measure(best.state, best.views, capture, linked)
        if not best.transition.inertial or measured.count >= _POOR_SHARE * track.outcome.matches:
            return measured
        *_, steady = self._predictions(track, best, capture.stamp_ns)
        other = self.vision.measure(steady.state, steady.views, capture, linked)
        return other if other.count > measured.count else measured

    def _fuse(
        self, track: Track, best: _Prediction, measured: Measured, stamp_ns: int
    ) -> tuple[Transition, Fusion]:
        """With the most precise prediction that the image agrees with.

        A map that agrees with none, or that comes back into view elsewhere, is placed anew.
        """
        mapped, temporal = measured.mapped, measured.temporal.matches
        returning = mapped if track.outcome.prior is None else None
        for transition, state, views in self._predictions(track, best, stamp_ns):
            if returning is not None and not is_expected(state, views[0], returning):
                state = self._placed(track, state, returning, stamp_ns)
            fusion = fuse(state, views, self._rig, stamp_ns, mapped, temporal, self._settings)
            if fusion.agrees:
                return transition, fusion
        if mapped is not None:  # with the last prediction, which claims the least
            state = self._placed(track, state, mapped, stamp_ns)
            fusion = fuse(state, views, self._rig, stamp_ns, mapped, temporal, self._settings)
        return transition, fusion

    def _placed(
        self, track: Track, state: FilterState, mapped: MapMeasurement, stamp_ns: int
    ) -> FilterState:
        world_from_body = body_at_image(state, self._rig, stamp_ns).world_from_body
        up = self.up if track.level else None
        state = with_lenses(state, self._rig, self.prior_sigmas)
        return placed(state, world_from_body @ invert(mapped.map_from_body), up)

    def _concluded(
        self, track: Track, capture: Capture, measured: Measured, fusion: Fusion, inertial: bool
    ) -> Track:
        """The track after a fusion, with its temporal landmarks ready for the next image."""
        state, temporal = fusion.state, fusion.inliers
        prior, stamp_ns = measured.prior, capture.stamp_ns
        least = _LEAST_LINKS if inertial else self._settings.tracker.min_inliers
        links = int(np.count_nonzero(state.landmarks.placed[temporal.rows]))
        linked = prior is not None or links >= least
        seeing = prior is not None or len(temporal.rows) >= least
        outcome = Outcome(prior, measured.attempt, temporal, inertial, seeing, linked)
        missed = np.concatenate([measured.temporal.missed, fusion.outliers])
        state = observed(state, temporal, missed, stamp_ns, linked)
        self.vision.learn(state, capture, measured, seeing)
        state = self.upkeep.replenished(
            state, capture, outcome, self.imu.is_usable(state.body.stamp_ns)
        )
        if seeing:
            track = replace(track, seen_ns=stamp_ns, images_seen=track.images_seen + 1)
        return replace(track, state=state, stamp_ns=stamp_ns, outcome=outcome)

    def _judge_imu(self, track: Track, taken: Transition, fusion: Fusion, jolted: bool) -> Track:
        disagreed = self.imu.disagrees
        self.imu.judge(track.state.body, taken.inertial)
        if taken.inertial:
            self.imu.adapt(fusion.surprises, jolted)
        if self.imu.disagrees and not disagreed:
            return replace(track, state=without_imu(track.state))
        return track

    def _is_spent(self, track: Track, stamp_ns: int) -> bool:
        """Blind for too long, or better started afresh now that an IMU tells which way is up."""
        config = self._settings
        limit_s = config.odometry.max_blind_s if track.outcome.inertial else config.tracker.coast_s
        if not track.outcome.seeing and stamp_ns - track.seen_ns >= 0.99e9 * limit_s:
            return True
        return not track.level and self.imu.felt_up(stamp_ns + self.time_shift_ns) is not None

    def _start(self, capture: Capture, usable: bool) -> None:
        self.stop()
        if usable and self._settings.temporal.enabled and (track := self._starter.unaided(capture)):
            self._begin(track, capture)

    def _begin(self, track: Track, capture: Capture) -> None:
        nothing = Fusion(track.state, NO_MATCHES, NO_MATCHES.rows, np.zeros(2), outvoted=False)
        self.track = self._concluded(track, capture, Measured(), nothing, inertial=False)
