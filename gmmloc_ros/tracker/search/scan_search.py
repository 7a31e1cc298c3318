"""Placing the track in a map that has only a scan, and noticing when it no longer fits there."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gmmloc_ros.arrays import Pose
from gmmloc_ros.config import Settings
from gmmloc_ros.estimation.calibration import readout_s
from gmmloc_ros.geometry.poses import adjoint, invert, transform
from gmmloc_ros.geometry.rig import Rig
from gmmloc_ros.messages import Placement, State, Survey
from gmmloc_ros.tracker.estimator import Estimator
from gmmloc_ros.tracker.filter.scan_placing import placed_at, rescaled, trusted
from gmmloc_ros.tracker.filter.scan_update import misses_the_scan, range_shares
from gmmloc_ros.tracker.filter.start import with_lenses
from gmmloc_ros.tracker.search.ranging import Ranging
from gmmloc_ros.tracker.search.scan_hint import ScanHint
from gmmloc_ros.tracker.search.surveyor import Surveyed
from gmmloc_ros.tracker.track import MapStatus, Track
from gmmloc_ros.tracker.vision.capture import Capture

_NOTING_NS = 200_000_000
_NEAR_INTERVAL_NS, _FAR_INTERVAL_NS, _PATIENCE_NS = 250_000_000, 1_000_000_000, 5_000_000_000
_LOOKING_AROUND_NS = 1_800_000_000  # a first view may fit at a mistaken start as well
_LEAST_NEAR, _LEAST_FAR = 30, 100  # landmarks in a survey
_EAGER_SURVEYS = 16  # after these have failed near a hint, every other one looks everywhere
_INFLATION = 2.0  # of a placement's variance, as its landmarks' planes are taken in as well
_DRIFT = np.diag(np.repeat([0.005, 0.015], 3) ** 2)  # rad, m: of a survey's older landmarks
_FITTED_SCALE_SIGMA = 0.05
_SCALE_SIGMAS, _UNAIDED_SCALE_SIGMA = (0.02, 0.2), 0.15


class _Asked(NamedTuple):
    stamp_ns: int
    track: int
    world_from_body: Pose


class ScanSearch:
    """A survey waits for the last one's answer. While there is a map pose, the hint follows it."""

    def __init__(self, estimator: Estimator, rig: Rig, settings: Settings) -> None:
        self._estimator, self._rig, self._settings = estimator, rig, settings
        self._start = settings.seeder.start_m, math.radians(settings.seeder.start_deg)
        self._surveyed, self._track, self._noted_ns = Surveyed.nothing(), 0, 0
        self.ranging = Ranging(estimator, rig)
        self._is_stereo = False
        self.forget()

    def forget(self) -> None:
        self._hint: ScanHint | None = None
        self._open: list[_Asked] = []
        self._due_ns, self._failures = 0, 0
        self._is_proven, self._ready_ns = False, math.inf

    def hint(self, map_from_body: Pose, radius_m: float | None) -> None:
        """For the next image. With no radius it is a start, whose heading counts too."""
        doubt = self._start if radius_m is None else (radius_m, math.pi)
        self._hint = ScanHint(map_from_body, *doubt)

    def follow(self, capture: Capture) -> None:
        """Take note of the image that the estimator has just taken."""
        estimator, stamp_ns = self._estimator, capture.stamp_ns
        self._is_stereo = len(capture.pyramids) > 1
        if self._hint is not None and self._hint.stamp_ns is None:
            self._hint = self._hint._replace(stamp_ns=stamp_ns)
        if estimator.track is None and self._hint is not None:
            self.ranging.start(capture, self._hint)
        track, pose = estimator.track, estimator.world_from_body(stamp_ns)
        if track is None or pose is None:
            return
        if track.number != self._track:
            self._surveyed, self._track = Surveyed.nothing(), track.number
            self._noted_ns = self._due_ns = 0
        if self._hint is not None and self._hint.track != track.number:
            self._hint = self._hint.carried(estimator, stamp_ns, pose)
        if stamp_ns - self._noted_ns >= _NOTING_NS:
            self._noted_ns = stamp_ns
            self._surveyed = self._surveyed.updated(track.state, self._readout_s(track), stamp_ns)
        if track.state.world_from_map is not None and misses_the_scan(track.state):
            estimator.unplace()

    def survey(self, epoch: int, stamp_ns: int, status: MapStatus) -> Survey | None:
        """What to ask of the seeder after the latest image, if anything."""
        track, pose = self._estimator.track, self._estimator.world_from_body(stamp_ns)
        if track is None or pose is None:
            return None
        if status.state is State.TRACKING and status.map_from_body is not None:
            self._hint = ScanHint(status.map_from_body, *self._start, stamp_ns, track.number, pose)
            self._is_proven = True
            self._open.clear()
            self._due_ns = self._failures = 0
            return None
        if self._is_awaited(stamp_ns) or stamp_ns < self._due_ns or not track.outcome.seeing:
            return None
        hint = self._hint_to_try(track, stamp_ns, pose)
        is_near = hint.radius_m > 0 and hint.turn_rad < math.pi
        if len(self._surveyed.ids) < (_LEAST_NEAR if is_near else _LEAST_FAR):
            return None
        if is_near and not self._is_proven:
            self._ready_ns = min(self._ready_ns, stamp_ns + _LOOKING_AROUND_NS)
            if stamp_ns < self._ready_ns:
                return None
        is_eager = is_near and self._failures < _EAGER_SURVEYS
        self._due_ns = stamp_ns + (_NEAR_INTERVAL_NS if is_eager else _FAR_INTERVAL_NS)
        self._open.append(_Asked(stamp_ns, track.number, pose))
        return self._survey_at(epoch, stamp_ns, track, pose, hint)

    def _is_awaited(self, stamp_ns: int) -> bool:
        """Each survey that is still open lengthens the wait for the last."""
        patience_ns = _PATIENCE_NS * len(self._open)
        return bool(self._open) and stamp_ns - self._open[-1].stamp_ns < patience_ns

    def _survey_at(
        self, epoch: int, stamp_ns: int, track: Track, pose: Pose, hint: ScanHint
    ) -> Survey:
        """The landmarks surveyed so far, in the frame of the body at `pose`."""
        surveyed = self._surveyed.updated(track.state, self._readout_s(track), stamp_ns)
        surveyed = surveyed.take(np.random.default_rng(0).permutation(len(surveyed.ids)))
        scale_sigma = float(np.clip(2 * range_shares(track.state)[1], *_SCALE_SIGMAS))
        return Survey(
            epoch,
            stamp_ns,
            ids=surveyed.ids,
            points=transform(invert(pose), surveyed.points),
            viewpoints=transform(invert(pose), surveyed.viewpoints),
            sigmas_m=surveyed.sigmas_m,
            scale_sigma=scale_sigma if self._has_scale(track) else _UNAIDED_SCALE_SIGMA,
            up=pose[2, :3] * track.outcome.inertial,
            hint=hint.map_from_body,
            hint_radius_m=hint.radius_m,
            hint_turn_rad=hint.turn_rad,
        )

    def accept(self, placement: Placement) -> bool:
        """Whether the answer to the open survey has placed the track."""
        estimator, track = self._estimator, self._estimator.track
        asked = next((each for each in self._open if each.stamp_ns == placement.stamp_ns), None)
        if asked is None:
            return False
        self._open = [each for each in self._open if each.stamp_ns > asked.stamp_ns]
        self._failures += 1
        now = None if track is None else estimator.world_from_body(track.stamp_ns)
        if not placement.found or track is None or now is None or track.number != asked.track:
            return False
        state, since = track.state, invert(asked.world_from_body) @ now
        since[:3, 3] *= placement.scale
        if not self._has_scale(track):
            state = rescaled(state, placement.scale, self._rig)
            state = state.loosened(_FITTED_SCALE_SIGMA * state.scale_direction()[:, None])
            self._surveyed, self._hint = Surveyed.nothing(), None
        up = estimator.up if track.outcome.inertial else None
        state = with_lenses(state, self._rig, estimator.prior_sigmas)
        to_now = adjoint(invert(since))
        covariance = to_now @ (_INFLATION * placement.covariance + _DRIFT) @ to_now.T
        pose = placement.map_from_body @ since
        state = trusted(placed_at(state, self._rig, track.stamp_ns, pose, covariance, up))
        estimator.track = replace(track, state=state, outcome=replace(track.outcome, linked=True))
        estimator.take_planes(placement.seeds)
        return True

    def _hint_to_try(self, track: Track, stamp_ns: int, world_from_body: Pose) -> ScanHint:
        may_roam = track.outcome.inertial and len(self._surveyed.ids) >= _LEAST_FAR
        roams = may_roam and self._failures >= _EAGER_SURVEYS and self._failures % 2
        if self._hint is None or roams:
            return ScanHint(np.eye(4), 0.0, math.pi)
        return self._hint.carried(self._estimator, stamp_ns, world_from_body)

    def _has_scale(self, track: Track) -> bool:
        return track.outcome.inertial or self._is_stereo

    def _readout_s(self, track: Track) -> float:
        return readout_s(self._rig, track.state.calibration)
