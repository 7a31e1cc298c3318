"""What the state says of the body's pose and of the calibration, ready to be published.

The filter allows for a factory's calibration. Many rigs have a careful one, which a flight cannot
improve on. So each part of the calibration is weighed against the hypothesis that it is right as
given, and the result is the mixture of the two, by their probabilities.
"""

from typing import NamedTuple

import numpy as np

from gmmloc_ros.arrays import Array, Pose
from gmmloc_ros.estimation import calibration as cal
from gmmloc_ros.geometry.poses import adjoint, invert, retract
from gmmloc_ros.geometry.rig import Rig
from gmmloc_ros.tracker.filter import layout as at
from gmmloc_ros.tracker.filter.hypotheses import FIRST_OFFSET, Group, Part, weigh
from gmmloc_ros.tracker.filter.state import FilterState
from gmmloc_ros.tracker.filter.view import body_at_image

_CAREFUL_ODDS = 15.0  # that a part is right, before any evidence
_MOUNT_TURN = at.CALIBRATION.start + cal.MOUNT_TURN.start
_CARELESS_ODDS = 0.2  # the same, on a rig whose first lens is wrong


def _lens(first: int, centre_tolerance: float) -> Group:
    focal, aspect, cx, cy, k1, k2 = range(first, first + 6)
    return Group.of(
        Part([focal], 0.06), Part([cx, cy], centre_tolerance), Part([aspect, k1, k2], 0.5)
    )


_READOUT = Group.of(Part([cal.READOUT], 0.05))
_LENSES = tuple(_lens(lens.start, 0.15) for lens in cal.LENSES)
# Only an IMU tells a shifted centre from a map that is sheared.
_LENSES_ALONE = tuple(_lens(lens.start, 0.6) for lens in cal.LENSES)
_MOUNT = Group.of(
    Part(range(cal.MOUNT_TURN.start, cal.MOUNT_TURN.stop), 0.12),
    Part(range(cal.MOUNT_SHIFT.start, cal.MOUNT_SHIFT.stop), 0.7, rarity=100.0),
)
_BY_STATE = np.zeros((FIRST_OFFSET + cal.SIZE, at.FIXED))
_BY_STATE[FIRST_OFFSET:, at.CALIBRATION] = np.eye(cal.SIZE)


class Posterior(NamedTuple):
    """The body in the map if that is placed, else in the world. `covariance` is its tangent's."""

    pose: Pose
    covariance: Array
    calibration: Array
    calibration_sigmas: Array


def posterior(state: FilterState, given: Rig, stamp_ns: int, prior_sigmas: Array) -> Posterior:
    exposed = body_at_image(state, given, stamp_ns)
    pose, jacobian = exposed.world_from_body, _BY_STATE.copy()
    tangent_from_world = adjoint(invert(pose))
    jacobian[at.POSE] = tangent_from_world @ exposed.jacobian
    if state.world_from_map is not None:
        pose = invert(state.world_from_map) @ pose
        jacobian[at.POSE, at.PLACEMENT] = -tangent_from_world
    covariance = jacobian @ state.covariance[: at.FIXED, : at.FIXED] @ jacobian.T
    mean = np.concatenate([np.zeros(FIRST_OFFSET), state.calibration])
    has_imu = state.covariance[_MOUNT_TURN, _MOUNT_TURN] > 0
    first_lens, second_lens = _LENSES if has_imu else _LENSES_ALONE
    weigh(mean, covariance, _READOUT, prior_sigmas, _CAREFUL_ODDS)
    careful = weigh(mean, covariance, first_lens, prior_sigmas, _CAREFUL_ODDS)
    odds = careful * _CAREFUL_ODDS + (1 - careful) * _CARELESS_ODDS
    for group in (second_lens, _MOUNT):
        weigh(mean, covariance, group, prior_sigmas, odds)
    return Posterior(
        pose=retract(pose, mean[at.POSE]),
        covariance=covariance[at.POSE, at.POSE],
        calibration=mean[FIRST_OFFSET:],
        calibration_sigmas=np.sqrt(np.maximum(covariance.diagonal()[FIRST_OFFSET:], 0)),
    )
