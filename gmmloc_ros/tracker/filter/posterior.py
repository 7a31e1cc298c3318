"""What the state says of the body's pose and of the calibration, ready to be published.

The filter allows for a factory's calibration. Many rigs have a careful one, which a flight cannot
improve on. So each part of the calibration is weighed against the hypothesis that it is right as
given, and the result is the mixture of the two, by their probabilities.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gmmloc_ros.arrays import Array, Pose
from gmmloc_ros.estimation import calibration as cal
from gmmloc_ros.geometry.poses import adjoint, invert, retract
from gmmloc_ros.geometry.rig import Rig
from gmmloc_ros.tracker.filter import layout as at
from gmmloc_ros.tracker.filter.state import FilterState
from gmmloc_ros.tracker.filter.view import body_at_image

_CAREFUL_ODDS = 15.0  # that a part is right, before any evidence
_MOUNT_TURN = at.CALIBRATION.start + cal.MOUNT_TURN.start
_CARELESS_ODDS = 0.2  # the same, on a rig whose first lens is wrong


class _Part(NamedTuple):
    """Offsets, and the share of their prior sigmas by which right ones may seem wrong.

    The map's errors, what the lens model leaves out and an IMU's flaws all look like offsets.
    """

    offsets: Sequence[int]
    tolerance: float
    rarity: float = 1.0  # how much less often than usual it alone is wrong


def _lens(first: int, centre_tolerance: float) -> tuple[_Part, ...]:
    focal, aspect, cx, cy, k1, k2 = range(first, first + 6)
    return _Part([focal], 0.06), _Part([cx, cy], centre_tolerance), _Part([aspect, k1, k2], 0.5)


# Each group is calibrated in one go, so it is right only if all its parts are.
_READOUT = (_Part([cal.READOUT], 0.05),)
_LENSES = tuple(_lens(lens.start, 0.15) for lens in cal.LENSES)
# Only an IMU tells a shifted centre from a map that is sheared.
_LENSES_ALONE = tuple(_lens(lens.start, 0.6) for lens in cal.LENSES)
_MOUNT = (
    _Part(range(cal.MOUNT_TURN.start, cal.MOUNT_TURN.stop), 0.12),
    _Part(range(cal.MOUNT_SHIFT.start, cal.MOUNT_SHIFT.stop), 0.7, rarity=100.0),
)


class Belief(NamedTuple):
    """`mean` (30,) and `covariance` of a pose's tangent, then the calibration's offsets."""

    mean: Array
    covariance: Array


class Posterior(NamedTuple):
    """The body in the map if that is placed, else in the world. `covariance` is its tangent's."""

    pose: Pose
    covariance: Array
    calibration: Array
    calibration_sigmas: Array


def posterior(state: FilterState, given: Rig, stamp_ns: int, prior_sigmas: Array) -> Posterior:
    exposed = body_at_image(state, given, stamp_ns)
    pose, jacobian = exposed.world_from_body, np.zeros((6 + cal.SIZE, at.FIXED))
    jacobian[:6], jacobian[6:, at.CALIBRATION] = exposed.jacobian, np.eye(cal.SIZE)
    if state.world_from_map is not None:
        pose, jacobian[:6, at.PLACEMENT] = invert(state.world_from_map) @ pose, -np.eye(6)
    jacobian[:6] = adjoint(invert(exposed.world_from_body)) @ jacobian[:6]
    covariance = jacobian @ state.covariance[: at.FIXED, : at.FIXED] @ jacobian.T
    belief = Belief(np.concatenate([np.zeros(6), state.calibration]), covariance)
    has_imu = state.covariance[_MOUNT_TURN, _MOUNT_TURN] > 0
    first_lens, second_lens = _LENSES if has_imu else _LENSES_ALONE
    belief, _ = _weighed(belief, _READOUT, prior_sigmas, _CAREFUL_ODDS)
    belief, careful = _weighed(belief, first_lens, prior_sigmas, _CAREFUL_ODDS)
    odds = careful * _CAREFUL_ODDS + (1 - careful) * _CARELESS_ODDS
    for group in (second_lens, _MOUNT):
        belief, _ = _weighed(belief, group, prior_sigmas, odds)
    return Posterior(
        pose=retract(pose, belief.mean[:6]),
        covariance=belief.covariance[:6, :6],
        calibration=belief.mean[6:],
        calibration_sigmas=np.sqrt(np.maximum(np.diagonal(belief.covariance)[6:], 0)),
    )


def _weighed(
    belief: Belief, group: Sequence[_Part], prior_sigmas: Array, odds: float
) -> tuple[Belief, float]:
    """The mixture of a belief and that belief given that a group is right; and how likely it is."""
    offsets = np.array([offset for part in group for offset in part.offsets])
    parts = np.repeat(np.arange(len(group)), [len(part.offsets) for part in group])
    free = np.diagonal(belief.covariance)[6 + offsets] > 0
    if not free.any():
        return belief, 1.0
    rows, parts, variances = 6 + offsets[free], parts[free], prior_sigmas[offsets[free]] ** 2
    cross = belief.covariance[rows]
    information = np.linalg.inv(cross[:, rows] + np.diag(1e-9 * variances))
    pull, against = information @ belief.mean[rows], 0.0
    for number in np.unique(parts):  # that this part alone is wrong
        own = parts == number
        covariance = np.linalg.inv(information[own][:, own])
        part, mean = group[number], covariance @ pull[own]
        against += (
            _evidence_of_wrong(mean, covariance, variances[own], part.tolerance) / part.rarity
        )
    right, step = odds / (odds + against), -pull @ cross
    covariance = belief.covariance - right * cross.T @ information @ cross
    covariance += right * (1 - right) * np.outer(step, step)
    return Belief(belief.mean + right * step, covariance), right


def _evidence_of_wrong(mean: Array, covariance: Array, priors: Array, tolerance: float) -> float:
    """The Bayes factor, which is the prior's density at zero over the posterior's."""
    seeming = priors * tolerance**2 / (1 - tolerance**2)
    spread = covariance + np.diag(seeming)
    log_ratio = np.linalg.slogdet(spread)[1] - np.log(priors + seeming).sum()
    return math.exp(min((log_ratio + mean @ np.linalg.solve(spread, mean)) / 2, 50.0))
