"""The IMU as the filter uses it: its samples, its real noise, and whether it can be trusted."""

import logging
import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from gmmloc_ros.arrays import Array
from gmmloc_ros.config import Settings
from gmmloc_ros.estimation.inertial import Preintegrator
from gmmloc_ros.geometry.rig import ImuNoise
from gmmloc_ros.tracker.filter.prediction import (
    Rate,
    Transition,
    inertial_body,
    inertial_transition,
    steady_transition,
)
from gmmloc_ros.tracker.filter.state import Body
from gmmloc_ros.tracker.imu_buffer import ImuBuffer

_log = logging.getLogger(__name__)
UP = (0.0, 0.0, 1.0)
RATE_WINDOW_NS = 10_000_000  # either side of an image, over which its turning is averaged
_FORCE_WINDOW_NS = 100_000_000
_JOLT = 6.0  # how much noisier the IMU is taken to be, before it is given up for an image
_LARGEST_BIASES = np.repeat([1.5, 0.25], 3)  # m/s², rad/s
# What is believed of an IMU that has yet to prove itself, in m/s² and rad/s.
_LARGEST_ACCELERATION, _LARGEST_RATE, _LARGEST_RATE_ERROR = 6.0, 4.0, 0.3
_PROVING_IMAGES, _MEASURING_IMAGES = 10, 80
_GAPS_TO_WARN = 20
_DOUBT_RATE, _DOUBT_TO_DROP, _DOUBT_TO_RETURN = 0.06, 0.5, 0.05
_LARGEST_NOISE_FACTOR, _NOISE_STEP = 30.0, 0.04


class ImuModel:
    """`noise_factors` (2,) is how much noisier gyroscope and accelerometer prove than assumed."""

    def __init__(self, noise: ImuNoise, settings: Settings) -> None:
        self.samples = ImuBuffer(settings.imu.max_gap_s)
        self.disagrees = False
        self.noise_factors = np.ones(2)
        self._given, self._settings = noise, settings.imu
        self._adapts = settings.calibration.enabled
        self.integrator = Preintegrator(noise, UP, settings.imu)
        self._agreements = 0
        self._gaps, self._doubt, self._has_warned = 0, 0.0, False

    @property
    def noise(self) -> ImuNoise:
        gyro, accel = self.noise_factors.tolist()
        given = self._given
        return replace(
            given, gyro_noise=gyro * given.gyro_noise, accel_noise=accel * given.accel_noise
        )

    @property
    def measured_noise(self) -> ImuNoise:
        """The given noise, until vision has had time to correct the first, wary guess."""
        return self.noise if self._agreements >= _MEASURING_IMAGES else self._given

    def felt_up(self, stamp_ns: int) -> Array | None:
        """The unit vector against gravity in the body, if the IMU feels about 1 g."""
        mean = None if self.disagrees else self.samples.mean(stamp_ns, _FORCE_WINDOW_NS)
        if mean is None:
            return None
        force = float(np.linalg.norm(mean[3:]))
        return (
            mean[3:] / force
            if abs(force - self._settings.gravity) < _LARGEST_ACCELERATION
            else None
        )

    def is_usable(self, stamp_ns: int) -> bool:
        return not self.disagrees and self.samples.mean(stamp_ns, RATE_WINDOW_NS) is not None

    def best_transition(self, body: Body, stamp_ns: int) -> Transition:
        """To a later stamp of the IMU's clock: by the IMU if it can be used, or else steadily."""
        if not (proven := self._agreements >= _PROVING_IMAGES):
            self._assume_the_worst()
        usable = not self.disagrees and (proven or self._is_plausible(body))
        inertial = self.transition(body, stamp_ns) if usable else None
        return inertial or steady_transition(body, stamp_ns)

    @staticmethod
    def fallbacks(body: Body, best: Transition, stamp_ns: int) -> Iterator[Transition]:
        """What to try if the image contradicts the best: the IMU with a jolt, then no IMU."""
        if best.inertial:
            yield best.noisier(_JOLT)
            yield steady_transition(body, stamp_ns)

    def transition(self, body: Body, stamp_ns: int) -> Transition | None:
        """None across a hole. It ends early if the samples do, but only just."""
        if (newest_ns := self.samples.newest_ns) is None:
            return None
        if body.stamp_ns < newest_ns < stamp_ns <= newest_ns + self.samples.max_gap_ns:
            stamp_ns = newest_ns
        rows = self.samples.between(body.stamp_ns, stamp_ns)
        mean = self.samples.mean(stamp_ns, RATE_WINDOW_NS)
        if rows is None or mean is None:
            return None
        density = self.noise.gyro_noise * self._settings.noise_scale
        rate = Rate(mean[:3], density**2 / (RATE_WINDOW_NS / 1e9))
        return inertial_transition(body, stamp_ns, rows, rate, self.integrator)

    def flown(self, body: Body, stamp_ns: int) -> Body | None:
        """The body at a later stamp that the samples reach, with no covariance. None in a hole."""
        rows = self.samples.between(body.stamp_ns, stamp_ns)
        if rows is None or (mean := self.samples.mean(stamp_ns, RATE_WINDOW_NS)) is None:
            return None
        return inertial_body(body, stamp_ns, rows, mean[:3], self.integrator)

    def _assume_the_worst(self) -> None:
        """Take all jitter for noise, until vision has had time to show that it is real motion."""
        if self._adapts and (densities := self.samples.roughness()) is not None:
            given = np.array([self._given.gyro_noise, self._given.accel_noise])
            self._set_noise(
                np.maximum(self.noise_factors, densities / given / self._settings.noise_scale)
            )

    def judge(self, body: Body, was_used: bool) -> None:
        """Keep the share of images that contradict the IMU. Vision has just corrected `body`."""
        mean = self.samples.mean(body.stamp_ns, 2 * RATE_WINDOW_NS)
        self._gaps = self._gaps + 1 if mean is None else 0
        if mean is None:
            if self._gaps == _GAPS_TO_WARN and self.samples.newest_ns is not None:
                _log.warning(
                    "IMU samples are missing or late by more than imu.max_gap_s, so the IMU is not "
                    "used for now."
                )
            return
        if self.disagrees:
            rate_error = np.linalg.norm(mean[:3] - body.rate)
            contradicted = rate_error > _LARGEST_RATE_ERROR or not self._is_plausible(body)
        else:
            contradicted = not was_used or not (abs(body.bias) < _LARGEST_BIASES).all()
        self._doubt += _DOUBT_RATE * (contradicted - self._doubt)
        self.disagrees = self._doubt > (_DOUBT_TO_RETURN if self.disagrees else _DOUBT_TO_DROP)
        self._agreements = 0 if self.disagrees else self._agreements + was_used
        if self.disagrees and not self._has_warned:
            self._has_warned = True
            _log.warning(
                "The IMU keeps disagreeing with the camera, so it is not used for now. Run "
                "'gmmloc check' on a recording to test the extrinsic, time shift and units."
            )

    def adapt(self, surprises: Array, jolted: bool) -> None:
        """Raise the noise while vision corrects attitude or velocity by more than it should.

        The spectrum of the samples cannot tell, since most of a drone's vibration is real motion.
        """
        if not self._adapts:
            return
        surprises = surprises * (_JOLT if jolted else 1.0)
        steps = np.exp(_NOISE_STEP * (np.minimum(surprises, _JOLT) - 1))
        self._set_noise(self.noise_factors * steps)

    def _set_noise(self, factors: Array) -> None:
        factors = np.minimum(np.maximum(factors, 1.0), _LARGEST_NOISE_FACTOR)
        if factors.tolist() != self.noise_factors.tolist():
            self.noise_factors = factors
            self.integrator = Preintegrator(self.noise, UP, self._settings)

    def _is_plausible(self, body: Body) -> bool:
        mean = self.samples.mean(body.stamp_ns, _FORCE_WINDOW_NS)
        if mean is None:
            return True
        felt = body.world_from_body[:3, :3] @ mean[3:] - self._settings.gravity * np.array(UP)
        return math.hypot(*felt) < _LARGEST_ACCELERATION and math.hypot(*mean[:3]) < _LARGEST_RATE
