"""The filter's mean and covariance, and the Kalman update."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gmmloc_ros.arrays import Array, Pose
from gmmloc_ros.estimation import calibration as cal
from gmmloc_ros.estimation.linear import sparse_product, whitening_of
from gmmloc_ros.geometry.poses import (
    adjoint,
    exp_rotation,
    exp_twists,
    log_rotation,
    make_pose,
    retract,
)
from gmmloc_ros.tracker.filter import layout as at
from gmmloc_ros.tracker.filter.temporal_landmarks import TemporalLandmarks

_KNOWN_RATE = 0.15  # rad/s
_NOISE_SIGMAS = 2.5  # a speed within so many of its own sigmas is taken for none


@dataclass(frozen=True)
class Body:
    """At `stamp_ns` on the IMU's clock. `velocity` is in the world, `rate` in the body frame."""

    stamp_ns: int
    world_from_body: Pose
    velocity: Array
    bias: Array
    rate: Array

    @cached_property
    def twist(self) -> Array:
        """Angular and linear velocity (6,) in the body frame."""
        return np.concatenate([self.rate, self.velocity @ self.world_from_body[:3, :3]])

    def pose_at(self, stamp_ns: int) -> Pose:
        """At a stamp close to its own."""
        if stamp_ns == self.stamp_ns:
            return self.world_from_body
        return retract(self.world_from_body, self.twist * ((stamp_ns - self.stamp_ns) / 1e9))


class Residuals(NamedTuple):
    """Measured less predicted `values` (M,), with unit noise, and the prediction's `jacobian`.

    The Jacobian (M, K) covers the first K errors of the state, and is zero for the rest.
    """

    jacobian: Array
    values: Array


@dataclass(frozen=True)
class FilterState:
    """`anchors` (A, 4, 4) are the poses of the camera where the temporal landmarks were first seen.

    `world_from_map` is None before the first fix. `errors` are the map's, and `map_sigmas` (2,) the
    radians and metres in which the first six count. `temporal_noise` is how many times the temporal
    landmarks' residuals exceed what their patches promise. `expected_steps` (18,) sums the
    variances of the body's corrections since the last prediction.
    """

    body: Body
    world_from_map: Pose | None
    errors: Array
    map_sigmas: Array
    calibration: Array
    anchors: Array
    landmarks: TemporalLandmarks
    covariance: Array
    temporal_noise: float = 1.0
    expected_steps: Array = field(default_factory=lambda: np.zeros(at.BODY.stop))

    @property
    def first_range(self) -> int:
        """Where the landmarks' inverse ranges begin in the error state."""
        return at.FIXED + 6 * len(self.anchors)

    @property
    def range_variances(self) -> Array:
        return self.covariance.diagonal()[self.first_range :]

    @property
    def has_gyroscope(self) -> bool:
        """Whether one has just told how the body turns."""
        return self.spread(at.RATE) < _KNOWN_RATE

    @cached_property
    def sure_twist(self) -> Array:
        """The body's twist less what may be noise, which at rest would seem to show the clock."""
        return self.twist_beyond(_NOISE_SIGMAS)

    def twist_beyond(self, sigmas: float) -> Array:
        twist = self.body.twist.copy()
        for speeds, part in ((twist[:3], at.RATE), (twist[3:], at.VELOCITY)):
            noise, speed = sigmas * self.spread(part), math.hypot(*speeds.tolist())
            speeds *= max(1 - noise**2 / (speed**2 + 1e-18), 0.0)
        return twist

    def spread(self, part: slice) -> float:
        """The root of the summed variances of a part of the state."""
        return math.sqrt(abs(sum(self.covariance.diagonal()[part].tolist())))

    def innovation(self, residuals: Residuals) -> "Innovation":
        jacobian = np.ascontiguousarray(residuals.jacobian)
        cross = sparse_product(jacobian, np.ascontiguousarray(self.covariance))
        covariance = sparse_product(jacobian, cross.T.copy())
        covariance.flat[:: len(jacobian) + 1] += 1
        return Innovation(residuals.values, covariance, cross)

    def updated(self, innovation: "Innovation", shares: Array | None = None) -> "FilterState":
        """The calibration takes only these `shares` (24,) of its correction, and of its gain."""
        whitening = innovation.whitening()
        gain = whitening @ innovation.cross
        step, covariance = (whitening @ innovation.values) @ gain, gain.T @ gain
        np.subtract(self.covariance, covariance, out=covariance)
        if not math.isfinite(step.sum()):
            raise np.linalg.LinAlgError("the correction is not finite")
        if shares is not None:
            withheld = gain[:, at.CALIBRATION] * (1 - shares)
            step[at.CALIBRATION] *= shares
            covariance[at.CALIBRATION, at.CALIBRATION] += withheld.T @ withheld
        expected = self.expected_steps + (gain[:, at.BODY] ** 2).sum(axis=0)
        moved = replace(self.moved(step), covariance=covariance, expected_steps=expected)
        _carry_scale(self, moved)
        carry_clock(self, moved)
        return moved

    def with_ranges_updated(self, innovation: "Innovation") -> "FilterState":
        """Schmidt's update: only the landmarks' ranges learn, and the rest is left as it is."""
        whitening, held = innovation.whitening(), self.first_range
        gain = whitening @ innovation.cross
        step, covariance = (whitening @ innovation.values) @ gain, self.covariance.copy()
        covariance[held:] -= gain[:, held:].T @ gain
        covariance[:held, held:] = covariance[held:, :held].T
        inverse_ranges = self.landmarks.inverse_ranges + step[held:]
        landmarks = self.landmarks._replace(inverse_ranges=inverse_ranges)
        return replace(self, landmarks=landmarks, covariance=covariance)

    def scale_direction(self) -> Array:
        """How the state changes when all that was flown and seen grows."""
        direction = np.zeros(len(self.covariance))
        direction[at.POSITION] = self.body.world_from_body[:3, 3]
        direction[at.VELOCITY] = self.body.velocity
        direction[at.FIXED : self.first_range].reshape(-1, 6)[:, 3:] = self.anchors[:, :3, 3]
        direction[self.first_range :] = -self.landmarks.inverse_ranges * ~self.landmarks.is_seed
        return direction

    def loosened(self, directions: Array) -> "FilterState":
        """With new, independent errors along `directions` (K, D), each one sigma long."""
        covariance, size = self.covariance.copy(), len(directions)
        covariance[:size, :size] += directions @ directions.T
        return replace(self, covariance=covariance)

    def with_prior(self, part: slice | Array, prior: Array) -> "FilterState":
        """With all that was known of a part forgotten, but for this covariance."""
        covariance = self.covariance.copy()
        covariance[part] = covariance[:, part] = 0
        rows = np.arange(at.FIXED)[part]
        covariance[np.ix_(rows, rows)] = prior
        return replace(self, covariance=covariance)

    def keeping(self, kept: Array) -> "FilterState":
        """With only the landmarks of this mask, and their anchors."""
        if np.count_nonzero(kept) == len(kept):
            return self
        landmarks = self.landmarks.take(kept)
        used, anchor_rows = np.unique(landmarks.anchors, return_inverse=True)
        of_anchors = at.FIXED + (6 * used[:, None] + np.arange(6)).ravel()
        of_landmarks = self.first_range + np.flatnonzero(kept)
        rows = np.concatenate([np.arange(at.FIXED), of_anchors, of_landmarks])
        return replace(
            self,
            anchors=self.anchors[used],
            landmarks=landmarks._replace(anchors=anchor_rows),
            covariance=self.covariance.take(rows, 0).take(rows, 1),
        )

    def without_landmarks(self) -> "FilterState":
        return self.keeping(np.zeros(self.landmarks.size, bool))

    def moved(self, step: Array) -> "FilterState":
        """With the mean corrected by a step in the error state.

        Far from the world's origin, a turn about the body comes with a long shift. Only along the
        exponential's arc do the two cancel at the body.
        """
        body, split = self.body, self.first_range
        twists = np.concatenate([step[at.POSE], step[at.PLACEMENT], step[at.FIXED : split]])
        changes = exp_twists(twists.reshape(-1, 6))
        change, placement_change, anchor_changes = changes[0], changes[1], changes[2:]
        body = Body(
            body.stamp_ns,
            change @ body.world_from_body,
            change[:3, :3] @ body.velocity + step[at.VELOCITY],
            body.bias + step[at.BIAS],
            body.rate + step[at.RATE],
        )
        world_from_map = self.world_from_map
        if world_from_map is not None:
            world_from_map = placement_change @ world_from_map
        anchors, landmarks = self.anchors, self.landmarks
        if len(anchors):
            anchors = anchor_changes @ anchors
            landmarks = landmarks._replace(inverse_ranges=landmarks.inverse_ranges + step[split:])
        return replace(
            self,
            body=body,
            world_from_map=world_from_map,
            errors=self.errors + step[at.ERRORS],
            calibration=_recalibrated(self.calibration, step[at.CALIBRATION]),
            anchors=anchors,
            landmarks=landmarks,
        )


class Innovation(NamedTuple):
    """Residual `values` (M,), their `covariance`, and their `cross` covariance with the state."""

    values: Array
    covariance: Array
    cross: Array

    def take(self, rows: Array) -> "Innovation":
        covariance = self.covariance.take(rows, 0).take(rows, 1)
        return Innovation(self.values[rows], covariance, self.cross[rows])

    def whitening(self) -> Array:
        """W, with Wᵀ W the inverse of the covariance."""
        return whitening_of(self.covariance)


def _carry_scale(before: FilterState, after: FilterState) -> None:
    """Turn the error of scale, in the new covariance, to the corrected state's scale direction.

    One camera cannot see scale. Left as it was, that error would seem to show in the next image,
    and the filter's scale would drift by some percent each second.
    """
    if before.landmarks.is_seed.all():
        return
    covariance, old = after.covariance, before.scale_direction()
    ranges = slice(before.first_range, None)
    weights = old[ranges] / np.diagonal(covariance)[ranges]
    weights /= weights @ old[ranges] + 1e-12  # these read the error of scale off the ranges
    change, cross = after.scale_direction() - old, weights @ covariance[ranges]
    cross += (cross[ranges] @ weights) / 2 * change
    covariance += np.column_stack([change, cross]) @ np.array([cross, change])


def carry_clock(before: FilterState, after: FilterState) -> None:
    """The same for the clock, which shows when the motion changes, not when its estimate does."""
    covariance, clock = after.covariance, at.CALIBRATION.start + cal.CLOCK
    change = adjoint(after.body.world_from_body) @ (before.sure_twist - after.sure_twist)
    covariance[at.POSE] += change[:, None] * covariance[clock]
    covariance[:, at.POSE] += covariance[:, clock, None] * change


def as_transform(step: Array) -> Pose:
    """A turn and a shift (6,) as a transform."""
    return make_pose(exp_rotation(step[:3]), step[3:])


def _recalibrated(offsets: Array, step: Array) -> Array:
    """The mount's error is counted on the cameras' side, which vision holds still.

    On the body's side it would turn with each correction, and so seem to be seen.
    """
    moved = offsets + step
    if step[cal.MOUNT].any():
        mount = as_transform(offsets[cal.MOUNT]) @ as_transform(step[cal.MOUNT])
        moved[cal.MOUNT_TURN], moved[cal.MOUNT_SHIFT] = log_rotation(mount[:3, :3]), mount[:3, 3]
    return moved
