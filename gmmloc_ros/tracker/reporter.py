"""From the filter's state to what is published: the odometry, and the map pose if it is safe."""

import logging
import math
from dataclasses import replace

import numpy as np

from gmmloc_ros.arrays import Pose
from gmmloc_ros.config import Settings
from gmmloc_ros.estimation.pose import NO_MATCHES
from gmmloc_ros.estimation.uncertainty import position_sigma
from gmmloc_ros.geometry.poses import invert
from gmmloc_ros.geometry.rig import Rig
from gmmloc_ros.messages import Estimate, Health, Motion, Odometry, Reason, State
from gmmloc_ros.tracker.estimator import Estimator
from gmmloc_ros.tracker.filter import layout as at
from gmmloc_ros.tracker.filter.posterior import Posterior, posterior
from gmmloc_ros.tracker.filter.state import Body, FilterState
from gmmloc_ros.tracker.filter.temporal_update import map_points
from gmmloc_ros.tracker.odom import OdomFrame, Reading
from gmmloc_ros.tracker.propagation import Propagator
from gmmloc_ros.tracker.track import MapStatus, Track

_log = logging.getLogger(__name__)
_ALONG_EACH_AXIS = np.diag(np.repeat([0.0, 1 / 3], 3))  # shares of a position's variance


class Reporter:
    """`status` and `belief` are those of the latest image."""

    def __init__(self, estimator: Estimator, rig: Rig, settings: Settings) -> None:
        self.status = MapStatus()
        self.belief: Posterior | None = None
        self._odom = OdomFrame(settings.odometry, settings.ros.odometry_ease_s)
        self._estimator, self._rig, self._settings = estimator, rig, settings
        self._coast_ns = 0.99 * settings.tracker.coast_s * 1e9  # stamps jitter
        self._posed_ns, self._drift_m, self._has_strayed = 0, 0.0, False
        self._map_from_world = np.eye(4)
        self._propagator = Propagator(estimator.imu)

    @property
    def kidnaps(self) -> int:
        return self._odom.kidnaps

    def restart(self) -> None:
        """Time has run back, so the odometry starts afresh."""
        self._odom.restart()

    def report(self, stamp_ns: int, repeated: bool) -> Estimate:
        """The estimate at the image that the estimator has just taken."""
        estimator, track = self._estimator, self._estimator.track
        if track is None or not track.settled:
            self.status = self._withheld(stamp_ns, None)
            reason = Reason.REPEATED_IMAGE if repeated else Reason.NO_FIX
            return Estimate.without_pose(stamp_ns, self.status.state, reason)
        state, outcome = track.state, track.outcome
        belief = self.belief = posterior(state, self._rig, stamp_ns, estimator.prior_sigmas)
        reading = _reading(track, state.body, stamp_ns, estimator.time_shift_ns)
        placed = state.world_from_map is not None
        refusal = Reason.REPEATED_IMAGE if repeated else self._refusal(track, belief)
        if refusal is Reason.FAR_FROM_MAP:
            self._warn_of_straying()
        if refusal is None:
            self._odom.tie(
                reading, belief.pose, estimator.up if track.level else None, self._drift_m
            )
            self._map_from_world = belief.pose @ invert(reading.world_from_body)
            self.status, self._posed_ns = MapStatus(State.TRACKING, belief.pose), stamp_ns
        else:
            self.status = self._withheld(stamp_ns, belief.pose if placed else None)
        self._drift_m = position_sigma(belief.covariance) if placed else 0.0
        health = Health.GOOD if outcome.seeing else Health.DEAD_RECKONING
        odometry = self._odometry(state, reading, health)
        if refusal is not None:
            estimate = Estimate.without_pose(
                stamp_ns, self.status.state, refusal, outcome.inertial, odometry
            )
            return replace(estimate, temporal_pixels=outcome.temporal.pixels)
        prior = NO_MATCHES if outcome.prior is None else outcome.prior.first
        return Estimate(
            stamp_ns=stamp_ns,
            state=State.TRACKING,
            motion=self._motion(state, reading, belief),
            inertial=outcome.inertial,
            prior_pixels=prior.pixels,
            temporal_pixels=outcome.temporal.pixels,
            temporal_points=map_points(state)[1],
            odometry=odometry,
            matched_landmarks=prior.rows,
            missed_landmarks=NO_MATCHES.rows if outcome.attempt is None else outcome.attempt.missed,
        )

    def propagate(self) -> Odometry | None:
        """The odometry at the newest IMU sample, stamped on the IMU's clock."""
        estimator, track = self._estimator, self._estimator.track
        newest_ns, shift_ns = estimator.imu.samples.newest_ns, estimator.time_shift_ns
        if track is None or newest_ns is None or not track.outcome.inertial or not track.settled:
            return None
        blind_ns = newest_ns - shift_ns - track.seen_ns
        has_run_back = blind_ns < -self._settings.ros.max_clock_offset_s * 1e9
        if has_run_back or blind_ns > self._settings.odometry.max_blind_s * 1e9:
            return None
        if (now := self._propagator.advance(track.state, newest_ns)) is None:
            return None
        is_lost = blind_ns > self._coast_ns
        health = Health.GOOD if track.outcome.seeing and not is_lost else Health.DEAD_RECKONING
        reading = _reading(track, now.body, newest_ns - shift_ns, shift_ns)
        odometry = self._odometry(now.state, reading, health)
        return replace(
            odometry,
            stamp_ns=newest_ns,
            covariance=odometry.covariance + now.grown_m2 * _ALONG_EACH_AXIS,
            map_from_odom=None if is_lost else odometry.map_from_odom,
        )

    def _refusal(self, track: Track, belief: Posterior) -> Reason | None:
        """Why the image gets no map pose, if it gets none."""
        config, outcome = self._settings.tracker, track.outcome
        if track.state.world_from_map is None:
            return Reason.NO_FIX
        if outcome.matches < config.min_inliers:
            return Reason.FEW_MATCHES
        # With an IMU, the room has changed. Without one, the pose may as well have slipped.
        refuted = outcome.finds_nothing and outcome.missed >= config.refuting_misses
        if not outcome.linked or (refuted and not outcome.inertial):
            return Reason.UNCONFIRMED
        sigma_m = position_sigma(belief.covariance)
        strain_m = self._estimator.vision.map_error.extrapolated_m
        # The filter holds the strain as state, and the published covariance adds it once more.
        if math.hypot(min(sigma_m, strain_m), strain_m) > config.max_bias_m:
            return Reason.FAR_FROM_MAP
        turn_deg = np.degrees(np.sqrt(belief.covariance.diagonal()[:3].max()))
        is_sure = sigma_m <= config.max_sigma_m and turn_deg <= config.max_sigma_deg  # not if NaN
        return None if is_sure else Reason.UNCERTAIN

    def _warn_of_straying(self) -> None:
        if not self._has_strayed:
            self._has_strayed = True
            _log.warning(
                "The camera is too far from the map's keyframes for a safe pose. "
                "Map along the paths that you fly."
            )

    def _withheld(self, stamp_ns: int, pose: Pose | None) -> MapStatus:
        state = self.status.state
        if state in (State.TRACKING, State.COASTING):
            coasting = pose is not None and stamp_ns - self._posed_ns < self._coast_ns
            state = State.COASTING if coasting else State.LOST
        return MapStatus(state, pose)

    def _motion(self, state: FilterState, reading: Reading, belief: Posterior) -> Motion:
        turn = belief.pose[:3, :3] @ reading.world_from_body[:3, :3].T
        return Motion(
            stamp_ns=reading.stamp_ns,
            map_from_body=belief.pose,
            covariance=belief.covariance + self._estimator.vision.map_error.unseen,
            velocity=turn @ reading.velocity,
            velocity_covariance=turn @ state.covariance[at.VELOCITY, at.VELOCITY] @ turn.T,
            angular_velocity=reading.rate,
        )

    def _odometry(self, state: FilterState, reading: Reading, health: Health) -> Odometry:
        assert self.belief is not None
        pose, velocity = self._odom.follow(reading)
        turn, map_from_odom = pose[:3, :3] @ reading.world_from_body[:3, :3].T, None
        if self.status.state is State.TRACKING:
            map_from_odom = self._map_from_world @ reading.world_from_body @ invert(pose)
        return Odometry(
            stamp_ns=reading.stamp_ns,
            odom_from_body=pose,
            covariance=self.belief.covariance + self._estimator.vision.map_error.unseen,
            velocity=velocity,
            velocity_covariance=turn @ state.covariance[at.VELOCITY, at.VELOCITY] @ turn.T,
            angular_velocity=reading.rate,
            angular_velocity_covariance=state.covariance[at.RATE, at.RATE],
            health=health,
            map_from_odom=map_from_odom,
            resets=self._odom.resets,
        )


def _reading(track: Track, body: Body, stamp_ns: int, shift_ns: int) -> Reading:
    """`stamp_ns` is on the camera's clock, which is `shift_ns` behind the IMU's."""
    return Reading(
        stamp_ns=stamp_ns,
        track=track.number,
        world_from_body=body.pose_at(stamp_ns + shift_ns),
        velocity=body.velocity,
        velocity_sigma=track.state.spread(at.VELOCITY),
        rate=body.rate,
    )
