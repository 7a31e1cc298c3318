"""Placing the world in the map, and correcting the state by matches to prior landmarks.

The errors of the map do not average out while the same landmarks are watched, so they are state.
`MAP_ERROR` is what all landmarks around a view share. `LANDMARK_ERROR` is what the errors of the
single ones in view add up to, and is renewed as fast as they are replaced by others.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from gmmloc_ros.arrays import Array, Pose
from gmmloc_ros.estimation import calibration as cal
from gmmloc_ros.estimation.linear import cholesky, inverse, median, solve, whitening_of, without_nan
from gmmloc_ros.estimation.pose import Matches, PosePrior
from gmmloc_ros.estimation.reprojection import MEDIAN_CHI2
from gmmloc_ros.geometry.poses import adjoint, invert, local, make_pose, retract, twist_between
from gmmloc_ros.tracker.filter import layout as at
from gmmloc_ros.tracker.filter.state import FilterState, Residuals
from gmmloc_ros.tracker.filter.view import View

LASTING_SIGMAS = 1.2  # more than 1, since neighbouring landmarks share their errors
_BENDING_SIGMAS = 7.0  # for the lens: whole surfaces that seem shifted bend the view as it does
_CAUCHY_CHI2 = 5.0
_UNKNOWN_RAD, _UNKNOWN_M = 0.3, 1.0  # far wider than any fix is wrong
_MAP_TILT_RAD = 0.01
_SLACK = np.diag(np.repeat([0.004, 0.004], 3) ** 2)  # rad, m: lets vision overrule the IMU
_UNEXPECTED_CHI2 = 40.0
_BY_LANDMARK_ERROR = np.diag(np.repeat([LASTING_SIGMAS, _BENDING_SIGMAS, LASTING_SIGMAS], 6))
_RIDGE = 1e-11  # of the information, which is singular with few matches or before a flat wall


@dataclass(frozen=True)
class MapMeasurement:
    """The `inliers` of one image, whose own solution is `map_from_body` and the first `skew`.

    `noise` is their variance over the predicted one, and `crowding` how many of them count as one.
    `map_sigmas` (2,) is how far the map may turn
    and shift a camera here, and the last two are the shares of the map's errors that are new.
    """

    map_from_body: Pose
    skew: Array
    covariance: Array
    inliers: Matches
    noise: float
    crowding: float
    map_sigmas: Array
    map_renewed: float
    landmarks_renewed: float


def placed(state: FilterState, world_from_map: Pose, up: Array | None) -> FilterState:
    """With a rough new guess at the map's place, for a measurement to settle.

    If the world is level, `up` (3,) is the map's, which then keeps its tilt small.
    """
    spreads = np.repeat([_UNKNOWN_RAD, _UNKNOWN_M], 3)
    if up is not None:
        spreads[:2] = max(_MAP_TILT_RAD, math.hypot(*(world_from_map[:3, :3] @ up)[:2]))
    about_body = _about_body(state) * spreads
    state = state.with_prior(at.PLACEMENT, about_body @ about_body.T)
    return _renewed(replace(state, world_from_map=world_from_map), np.ones(len(state.errors)))


def drifted(state: FilterState, turn_rad: float, shift_m: float) -> FilterState:
    """With the map's place less certain by these sigmas, about the body."""
    directions = np.zeros((at.PLACEMENT.stop, 6))
    directions[at.PLACEMENT] = _about_body(state) * np.repeat([turn_rad, shift_m], 3)
    return state.loosened(directions)


def _about_body(state: FilterState) -> Array:
    return adjoint(make_pose(np.eye(3), state.body.world_from_body[:3, 3]))


def expected_pose(state: FilterState, view: View) -> PosePrior:
    """Where the map will seem to put the body, with its error counted in, and some slack."""
    pose, covariance = _expected(state, view)
    return PosePrior(pose, inverse(4 * covariance + _SLACK))


def is_expected(state: FilterState, view: View, measured: MapMeasurement) -> bool:
    """Whether the state's drift, and the map's error, explain where this puts the body."""
    if state.world_from_map is None:
        return False
    state = aged(state, measured)
    pose, covariance = _expected(state, view)
    offset = local(pose, measured.map_from_body)
    spread = covariance + _SLACK + LASTING_SIGMAS**2 * measured.covariance
    return bool(offset @ solve(spread, offset) < _UNEXPECTED_CHI2)


def aged(state: FilterState, measured: MapMeasurement) -> FilterState:
    """With the map's errors carried on to the view of a new measurement."""
    shares = np.empty(at.ERRORS.stop)
    shares[at.MAP_ERROR] = measured.map_renewed
    shares[at.LANDMARK_ERROR] = measured.landmarks_renewed
    return replace(_renewed(state, shares[at.ERRORS]), map_sigmas=measured.map_sigmas)


def _expected(state: FilterState, view: View) -> tuple[Pose, Array]:
    assert state.world_from_map is not None
    by_state, mount = _by_state(state, view)[at.VIEW_POSE], view.camera.body_from_camera
    camera = retract(view.world_from_camera, by_state[:, at.ERRORS] @ state.errors)
    by_state = adjoint(mount) @ by_state
    covariance = by_state @ state.covariance[: at.FIXED, : at.FIXED] @ by_state.T
    return invert(state.world_from_map) @ camera @ invert(mount), covariance


def _by_state(state: FilterState, view: View) -> Array:
    """The derivative (18, 72) of the view's parameters as the map shows them."""
    camera_from_world, by_state = invert(view.world_from_camera), view.jacobian.copy()
    by_state[at.VIEW_POSE, at.PLACEMENT] = -adjoint(camera_from_world)
    by_map_error = by_state[at.VIEW_POSE, at.MAP_ERROR]
    by_map_error[:3, :3] = state.map_sigmas[0] * camera_from_world[:3, :3]
    by_map_error[3:, 3:] = state.map_sigmas[1] * camera_from_world[:3, :3]
    return by_state


def _renewed(state: FilterState, shares: Array) -> FilterState:
    """With these shares (24,) of the variances of the map's errors drawn afresh."""
    kept, covariance = np.sqrt(1 - shares), state.covariance.copy()
    covariance[at.ERRORS] *= kept[:, None]
    covariance[:, at.ERRORS] *= kept
    covariance[at.ERRORS, at.ERRORS].flat[:: len(shares) + 1] += shares
    return replace(state, errors=state.errors * kept, covariance=covariance)


def map_residuals(state: FilterState, views: Sequence[View], measured: MapMeasurement) -> Residuals:
    """Each camera's matches, reduced to as many rows as its view has parameters."""
    parts = []
    for number, view in enumerate(views):
        matches = measured.inliers.seen_by(number)
        if len(matches.rows):
            parts.append(_view_residuals(state, view, matches, measured))
    return Residuals(*map(np.concatenate, zip(*parts, strict=True)))


def _view_residuals(
    state: FilterState, view: View, matches: Matches, measured: MapMeasurement
) -> Residuals:
    """Linearized at the image's own solution, since the prediction may be far from it."""
    assert state.world_from_map is not None
    solved = measured.map_from_body @ view.camera.body_from_camera
    skew = measured.skew if matches.cameras[0] == 0 else view.skew
    root, values = _reduced(replace(view, skew=skew), solved, matches, measured.noise)
    root, values = root / math.sqrt(measured.crowding), values / math.sqrt(measured.crowding)
    jacobian = root @ _by_state(state, view)
    jacobian[:, at.LANDMARK_ERROR] = _BY_LANDMARK_ERROR
    offset = twist_between(view.world_from_camera, state.world_from_map @ solved)
    values += root[:, at.VIEW_POSE] @ offset + root[:, at.VIEW_SKEW] @ (skew - view.skew)
    values -= jacobian[:, at.ERRORS] @ state.errors
    # The skew is the product of two unknowns, and linearizing drops the product of their errors.
    readout = at.CALIBRATION.start + cal.READOUT
    speeds = np.array([state.spread(at.RATE)] * 3 + [state.spread(at.VELOCITY)] * 3)
    dropped = root[:, at.VIEW_SKEW] * (speeds * math.sqrt(state.covariance[readout, readout] / 3))
    noise = dropped @ dropped.T
    noise.flat[:: at.VIEW_SIZE + 1] += 1
    whitening = whitening_of(noise)
    return Residuals(whitening @ jacobian, whitening @ values)


def _reduced(view: View, pose: Pose, matches: Matches, noise: float) -> tuple[Array, Array]:
    """The root (18, 18) of the matches' information on the view, and their residuals along it.

    The root is Cholesky's, so that a row means the same in the next image.
    """
    imaged = view.image(matches.points, view.readout_shares(matches.pixels), pose)
    errors = without_nan(matches.pixels - imaged.pixels)
    rows = matches.whitening @ np.concatenate([imaged.by_view, errors[:, :, None]], axis=2)
    chi2 = rows[:, 0, -1] ** 2 + rows[:, 1, -1] ** 2
    noise = max(noise, median(chi2) / MEDIAN_CHI2)  # the solver's has a limit
    rows *= ((noise + chi2 / _CAUCHY_CHI2) ** -0.5)[:, None, None]
    stacked = rows.reshape(-1, at.VIEW_SIZE + 1)
    information = stacked.T @ stacked
    information.flat[:: len(information) + 1] += _RIDGE * (information.diagonal() + 1)
    triangle = cholesky(information).T[: at.VIEW_SIZE]
    return triangle[:, :-1], triangle[:, -1]
