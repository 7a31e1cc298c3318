"""Bundle adjustment, and its structure-only half.

Not GTSAM's, which takes four times the CPU on MH_05's map and lacks some of our lens models.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from gmmloc_ros.arrays import Array
from gmmloc_ros.estimation.reprojection import Linearized, Observations, Optics, linearize
from gmmloc_ros.estimation.schur import PoseBlocks, eliminate_points, solve_blocks
from gmmloc_ros.geometry.poses import local, retract

CAUCHY_CHI2 = 6.0
_POINT_DAMPING = 1e-6  # keeps a point seen without parallax from running away
_FIRST_DAMPING, _DAMPING_GROWTH, _ATTEMPTS = 1e-5, 30.0, 5
_CONVERGED = 2e-5  # rad and m


@dataclass(frozen=True)
class Bundle:
    """What holds F poses and L points.

    `prior_poses` (F, 4, 4) hold each pose with `prior_information` (F, 6, 6). `planes` (L, 4) is
    each point's plane as (n, d) / sigma, so that `n·p + d` is its error in sigmas, or zero if it
    has none; this term is robust too. `fixed` (L,) marks points that must not move.
    """

    optics: Optics
    observations: Observations
    prior_poses: Array | None = None
    prior_information: Array | None = None
    planes: Array | None = None
    fixed: Array | None = None


@dataclass(frozen=True)
class Adjusted:
    """`information` (L, 3, 3) is each point's, given the poses. Errors are by observation."""

    poses: Array
    points: Array
    information: Array
    chi2: Array
    squared_px: Array


class PosePriors(NamedTuple):
    """Where each pose (F, 4, 4) is held, and with what `information` (F, 6, 6)."""

    poses: Array
    information: Array


Piece = Callable[[], Bundle]
"""Gives the observations of some of the points, which need not stay in memory."""


class _Reduced(NamedTuple):
    """A piece's cost, and its normal equations for the poses `frames` (N,) that it involves."""

    cost: float
    frames: Array
    hessians: Array
    gradients: Array
    eliminated: PoseBlocks


def refine_points(bundle: Bundle, poses: Array, points: Array, iterations: int = 3) -> Adjusted:
    """Move the points alone."""
    bundle, frames = _with_own_frames(bundle, len(poses))
    for _ in range(iterations):
        terms = _linearize(bundle, poses[frames], points, coupled=False)
        points = points - _apply(_point_covariances(bundle, terms), terms.point_gradients)
    terms = _linearize(bundle, poses[frames], points, coupled=False)
    return Adjusted(poses, points, terms.point_hessians, terms.chi2, terms.squared_px)


def adjust(bundle: Bundle, poses: Array, points: Array, iterations: int = 6) -> Adjusted:
    """Move poses and points together, by Levenberg-Marquardt. The cost never rises."""
    priors = PosePriors(poses, np.zeros((len(poses), 6, 6)))
    if bundle.prior_poses is not None and bundle.prior_information is not None:
        priors = PosePriors(bundle.prior_poses, bundle.prior_information)
    poses, (points,) = adjust_in_pieces([lambda: bundle], poses, [points], priors, iterations)
    return refine_points(bundle, poses, points, 0)


def adjust_in_pieces(
    pieces: Sequence[Piece],
    poses: Array,
    points: Sequence[Array],
    priors: PosePriors,
    iterations: int,
    each: Callable[..., Iterable[Any]] = map,
) -> tuple[Array, Sequence[Array]]:
    """`adjust` for pieces that share the poses and have their own `points`, with the same result.

    Only the poses' equations are ever whole. `each` may be a pool's `map`.
    """
    damping = 0.0
    for _ in range(iterations):
        for _ in range(_ATTEMPTS):
            reduced = list(each(partial(_reduce, poses, damping), pieces, points))
            cost = sum(piece.cost for piece in reduced) + _prior_cost(priors, poses)
            steps = _pose_steps(reduced, priors, poses, damping)
            new_poses = np.array(list(map(retract, poses, steps)))
            follow = partial(_follow, poses, steps, new_poses, damping)
            new_points, costs = zip(*each(follow, pieces, points), strict=True)
            if sum(costs) + _prior_cost(priors, new_poses) <= cost:
                break
            damping = max(_DAMPING_GROWTH * damping, _FIRST_DAMPING)
        else:
            break
        poses, points = new_poses, new_points
        damping /= _DAMPING_GROWTH
        if abs(steps).max() < _CONVERGED:
            break
    return poses, points


def _reduce(poses: Array, damping: float, piece: Piece, points: Array) -> _Reduced:
    bundle, frames = _with_own_frames(piece(), len(poses))
    terms = _linearize(bundle, poses[frames], points, coupled=True)
    covariances = _point_covariances(bundle, terms, damping)
    blocks, pulls = eliminate_points(bundle.observations, terms, covariances)
    eliminated = PoseBlocks(frames[blocks.rows], frames[blocks.columns], blocks.values)
    cost = _cost(bundle, points, terms)
    return _Reduced(cost, frames, terms.pose_hessians, terms.pose_gradients - pulls, eliminated)


def _pose_steps(reduced: list[_Reduced], priors: PosePriors, poses: Array, damping: float) -> Array:
    hessians = np.zeros((len(poses), 6, 6))
    gradients = _apply(priors.information, _prior_errors(priors, poses))
    for piece in reduced:
        hessians[piece.frames] += piece.hessians
        gradients[piece.frames] += piece.gradients
    hessians = hessians * (1 + 1e-9 * np.eye(6)) + 1e-6 * np.eye(6) + priors.information
    rows = np.arange(len(poses))
    diagonal = PoseBlocks(rows, rows, hessians * (1 + damping * np.eye(6)))
    return solve_blocks([diagonal, *(piece.eliminated for piece in reduced)], -gradients)


def _follow(
    poses: Array, steps: Array, new_poses: Array, damping: float, piece: Piece, points: Array
) -> tuple[Array, float]:
    """Where the poses' steps (F, 6) take a piece's points, and its cost there."""
    bundle, frames = _with_own_frames(piece(), len(poses))
    terms, seen = _linearize(bundle, poses[frames], points, coupled=True), bundle.observations
    pushes = np.einsum("oi,oij->jo", steps[frames][seen.poses], terms.couplings)
    pull = np.column_stack([np.bincount(seen.points, axis, len(points)) for axis in pushes])
    covariances = _point_covariances(bundle, terms, damping)
    points = points - _apply(covariances, terms.point_gradients + pull)
    terms = _linearize(bundle, new_poses[frames], points, coupled=False)
    return points, _cost(bundle, points, terms)


def _with_own_frames(bundle: Bundle, count: int) -> tuple[Bundle, Array]:
    """The bundle with only the poses that it observes from numbered, and their rows (N,)."""
    used = np.zeros(count, bool)
    used[bundle.observations.poses] = True
    frames = np.flatnonzero(used)
    numbers = np.empty(count, np.int64)
    numbers[frames] = np.arange(len(frames))
    renumbered = bundle.observations._replace(poses=numbers[bundle.observations.poses])
    return replace(bundle, observations=renumbered), frames


def _cost(bundle: Bundle, points: Array, terms: Linearized) -> float:
    robust = terms.chi2
    if bundle.planes is not None:
        robust = np.append(robust, _plane_errors(bundle.planes, points) ** 2)
    return float(CAUCHY_CHI2 * np.log1p(robust / CAUCHY_CHI2).sum())


def _prior_errors(priors: PosePriors, poses: Array) -> Array:
    return np.array(list(map(local, priors.poses, poses)))


def _prior_cost(priors: PosePriors, poses: Array) -> float:
    errors = _prior_errors(priors, poses)
    return float((errors * _apply(priors.information, errors)).sum())


def _plane_errors(planes: Array, points: Array) -> Array:
    return np.einsum("ni,ni->n", planes[:, :3], points) + planes[:, 3]


def _linearize(bundle: Bundle, poses: Array, points: Array, coupled: bool) -> Linearized:
    terms = linearize(bundle.optics, poses, points, bundle.observations, CAUCHY_CHI2, coupled)
    if bundle.planes is not None:
        normals = bundle.planes[:, :3]
        errors = _plane_errors(bundle.planes, points)
        weighted = normals / (1 + errors**2 / CAUCHY_CHI2)[:, None]
        terms.point_hessians[:] += weighted[:, :, None] * normals[:, None, :]
        terms.point_gradients[:] += weighted * errors[:, None]
    return terms


def _point_covariances(bundle: Bundle, terms: Linearized, damping: float = 0.0) -> Array:
    floor = (_POINT_DAMPING + damping) * np.einsum("nii->n", terms.point_hessians) + 1e-6
    covariances = np.linalg.inv(terms.point_hessians + floor[:, None, None] * np.eye(3))
    if bundle.fixed is not None:
        covariances[bundle.fixed] = 0
    return covariances


def _apply(matrices: Array, vectors: Array) -> Array:
    return np.einsum("nij,nj->ni", matrices, vectors)
