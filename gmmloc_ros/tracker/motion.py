"""Where the body will be at the next image: by the IMU once that is trusted, or else by inertia."""

import logging
from dataclasses import dataclass, replace

import numpy as np

from gmmloc_ros.arrays import Array, Pose
from gmmloc_ros.config.localization import ImuSettings
from gmmloc_ros.estimation.inertial import Preintegrator
from gmmloc_ros.estimation.pose import PosePrior, Solution
from gmmloc_ros.geometry.poses import local, retract, separation
from gmmloc_ros.geometry.rig import Rig
from gmmloc_ros.messages import Motion
from gmmloc_ros.tracker.imu_buffer import ImuBuffer
from gmmloc_ros.tracker.inertial_state import InertialState

_log = logging.getLogger(__name__)
_ACCELERATIONS = np.repeat([15.0, 8.0], 3)  # rad/s², m/s²: what constant velocity misses
_UNKNOWN_SPEEDS = np.repeat([2.0, 3.0], 3)  # rad/s, m/s
_SLACK = np.diag(np.repeat([0.004, 0.004], 3) ** 2)  # rad, m: lets vision overrule the IMU
_LARGEST_BIASES = np.repeat([1.5, 0.25], 3)  # m/s², rad/s
_SHOCK = 60.0  # a surprise that no sound IMU keeps giving
_SETTLING_UPDATES, _GAPS_TO_WARN = 6, 20
_STILL_M, _STILL_RAD = 0.008, 0.004
_DOUBT_RATE, _DOUBT_TO_DROP, _DOUBT_TO_RETURN = 0.04, 0.5, 0.05


@dataclass(frozen=True)
class Prediction:
    """`twist` (6,) is the body's own velocity. A `tight` prediction is good to a pixel or two."""

    prior: PosePrior
    twist: Array
    tight: bool


class MotionModel:
    """The inertial state always follows vision, but steers only once it converges and agrees.

    Stamps given to and by this class are on the camera's clock, except in `propagate`.
    """

    def __init__(self, rig: Rig, up: tuple[float, ...], settings: ImuSettings) -> None:
        self.samples = ImuBuffer(settings.max_gap_s)
        self.disagrees = False
        self._settings, self._shift_ns = settings, rig.time_shift_ns
        self._integrator = Preintegrator(rig.imu_noise, up, settings)
        self._state: InertialState | None = None
        self._calibrated: InertialState | None = None  # the last trusted state, for its biases
        self._updates, self._gaps, self._doubt = 0, 0, 0.0
        self._last: tuple[int, Pose] | None = None
        self._twist: Array | None = None

    @property
    def inertial(self) -> bool:
        return self._state is not None and self._updates >= _SETTLING_UPDATES and not self.disagrees

    @property
    def bias(self) -> Array:
        return np.zeros(6) if self._state is None else self._state.bias

    def forget(self) -> None:
        """Drop the pose and velocity. The biases stay."""
        self._state = self._last = self._twist = None

    def imu_between(self, start_ns: int, end_ns: int) -> Array | None:
        return self.samples.between(start_ns + self._shift_ns, end_ns + self._shift_ns)

    def advance(self, stamp_ns: int) -> None:
        """Carry the inertial state to a new image. A hole in the samples ends it."""
        if (state := self._state) is not None:
            rows = self.imu_between(state.stamp_ns, stamp_ns)
            self._state = (
                None if rows is None else state.predicted(stamp_ns, rows, self._integrator)
            )
            self._gaps = self._gaps + 1 if rows is None else 0
            if self._gaps == _GAPS_TO_WARN and self.samples.newest_ns is not None:
                _log.warning(
                    "IMU samples are missing or late by more than imu.max_gap_s, so the IMU is not "
                    "used for now."
                )

    def has_moved(self) -> bool:
        """Whether a trusted IMU says that the body has left the last localized pose."""
        if self._state is None or self._last is None or not self.inertial:
            return False
        distance, angle = separation(self._last[1], self._state.map_from_body)
        return distance > _STILL_M or angle > _STILL_RAD

    def predictions(self, stamp_ns: int) -> list[Prediction]:
        """The best prediction first."""
        options = []
        if (state := self._state) is not None and not self.disagrees:
            information = np.linalg.inv(4 * state.covariance[:6, :6] + _SLACK)
            prior = PosePrior(state.map_from_body, information)
            options.append(Prediction(prior, state.twist, self.inertial))
        if self._last is not None:
            elapsed = (stamp_ns - self._last[0]) / 1e9
            twist = np.zeros(6) if self._twist is None else self._twist
            sigmas = (
                _UNKNOWN_SPEEDS * elapsed if self._twist is None else _ACCELERATIONS * elapsed**2
            )
            information = np.linalg.inv(np.diag(sigmas**2) + _SLACK)
            prior = PosePrior(retract(self._last[1], twist * elapsed), information)
            options.append(Prediction(prior, twist, tight=False))
        return options

    def covariance_after(self, solution: Solution, visual_covariance: Array) -> Array:
        """The pose's covariance if `correct` were called."""
        if self._state is None or not self.inertial:
            return visual_covariance
        return np.linalg.inv(np.linalg.inv(self._state.covariance[:6, :6]) + solution.information)

    def correct(self, stamp_ns: int, solution: Solution, visual_covariance: Array) -> Motion:
        """Take in what vision measured at the image that `advance` reached."""
        pose = solution.map_from_body
        if self._state is not None:
            self._state, surprise = self._state.corrected(solution)
            self._judge(self._state, surprise)
        if self._state is None and self._settings.enabled:
            self._state = InertialState.start(stamp_ns, pose, visual_covariance, self._calibrated)
            self._updates = 0
        elapsed = 0.0 if self._last is None else (stamp_ns - self._last[0]) / 1e9
        if self._last is not None and elapsed > 0:
            self._twist = local(self._last[1], pose) / elapsed
        self._last = stamp_ns, pose
        if self._state is not None and self.inertial:
            self._calibrated = self._state
            return _motion(self._state, stamp_ns)
        twist, spread = np.zeros(6), np.diag(_UNKNOWN_SPEEDS[3:] ** 2)
        if self._twist is not None and elapsed > 0:
            variance = 2 * np.trace(visual_covariance[3:, 3:]) / elapsed**2
            twist, spread = (
                self._twist,
                np.eye(3) * (variance + (_ACCELERATIONS[3] * elapsed / 2) ** 2),
            )
        return Motion(
            stamp_ns, pose, visual_covariance, pose[:3, :3] @ twist[3:], spread, twist[:3]
        )

    def shift(self, new_from_old: Pose) -> None:
        """Move the whole estimate within the map."""
        if self._last is not None:
            self._last = self._last[0], new_from_old @ self._last[1]
        if (state := self._state) is not None:
            pose, velocity = (
                new_from_old @ state.map_from_body,
                new_from_old[:3, :3] @ state.velocity,
            )
            self._state = replace(state, map_from_body=pose, velocity=velocity)

    def nudge(self, velocity_step: Array, bias_step: Array) -> None:
        if (state := self._state) is not None:
            velocity, bias = state.velocity + velocity_step, state.bias + bias_step
            self._state = replace(state, velocity=velocity, bias=bias)

    def propagate(self) -> Motion | None:
        """The state at the newest IMU sample, stamped on the IMU's clock."""
        state, newest_ns = self._state, self.samples.newest_ns
        if state is None or newest_ns is None or not self.inertial:
            return None
        if newest_ns - self._shift_ns > state.stamp_ns:
            rows = self.imu_between(state.stamp_ns, newest_ns - self._shift_ns)
            if rows is None:
                return None
            state = state.predicted(newest_ns - self._shift_ns, rows, self._integrator)
        return _motion(state, state.stamp_ns + self._shift_ns)

    def _judge(self, state: InertialState, surprise: float) -> None:
        """Count towards convergence, and keep the running share of images that shock the IMU."""
        absurd = not (abs(state.bias) < _LARGEST_BIASES).all()
        shocked = absurd or not surprise < _SHOCK
        slow = np.trace(state.covariance[6:9, 6:9]) < 3 * self._settings.converged_velocity**2
        self._updates += bool(slow and not shocked)
        self._doubt += _DOUBT_RATE * (shocked - self._doubt)
        if absurd:
            self._doubt = min(self._doubt + 0.25, 1.0)
            self._state = self._calibrated = None
        if self._doubt > _DOUBT_TO_DROP and not self.disagrees:
            self.disagrees, self._calibrated = True, None
            _log.warning(
                "The IMU keeps disagreeing with the camera, so it is not used for now. Run "
                "'gmmloc check' on a recording to test the extrinsic, time shift and units."
            )
        elif self._doubt < _DOUBT_TO_RETURN:
            self.disagrees = False


def _motion(state: InertialState, stamp_ns: int) -> Motion:
    covariance, spread = state.covariance[:6, :6], state.covariance[6:9, 6:9]
    return Motion(
        stamp_ns, state.map_from_body, covariance, state.velocity, spread, state.twist[:3]
    )
