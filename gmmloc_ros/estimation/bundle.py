"""Bundle adjustment, and its structure-only half.

Not GTSAM's, which takes four times the CPU on MH_05's map and lacks some of our lens models.
"""

from dataclasses import dataclass

import numpy as np

from gmmloc_ros.arrays import Array
from gmmloc_ros.estimation.reprojection import Linearized, Observations, Optics, linearize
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


def refine_points(bundle: Bundle, poses: Array, points: Array, iterations: int = 3) -> Adjusted:
    """Move the points alone."""
    for _ in range(iterations):
        terms = _linearize(bundle, poses, points, coupled=False)
        points = points - _apply(_point_covariances(bundle, terms), terms.point_gradients)
    return _result(bundle, poses, points)


def adjust(bundle: Bundle, poses: Array, points: Array, iterations: int = 6) -> Adjusted:
    """Move poses and points together, by Levenberg-Marquardt. The cost never rises."""
    terms = _linearize(bundle, poses, points, coupled=True)
    cost, damping = _cost(bundle, poses, points, terms), 0.0
    for _ in range(iterations):
        for _ in range(_ATTEMPTS):
            pose_steps, point_steps = _solve(bundle, poses, terms, damping)
            new_poses = np.array(list(map(retract, poses, pose_steps)))
            new_points = points + point_steps
            new_terms = _linearize(bundle, new_poses, new_points, coupled=True)
            new_cost = _cost(bundle, new_poses, new_points, new_terms)
            if new_cost <= cost:
                break
            damping = max(_DAMPING_GROWTH * damping, _FIRST_DAMPING)
        else:
            break
        poses, points, terms, cost = new_poses, new_points, new_terms, new_cost
        damping /= _DAMPING_GROWTH
        if abs(pose_steps).max() < _CONVERGED:
            break
    return Adjusted(poses, points, terms.point_hessians, terms.chi2, terms.squared_px)


def _solve(bundle: Bundle, poses: Array, terms: Linearized, damping: float) -> tuple[Array, Array]:
    """The steps of the poses (F, 6) and the points (L, 3), by the Schur complement."""
    from scipy import sparse
    from scipy.sparse.linalg import spsolve

    order = np.argsort(bundle.observations.poses, kind="stable")
    columns, each = bundle.observations.points[order], np.arange(len(poses) + 1)
    starts = np.searchsorted(bundle.observations.poses[order], each)
    shape = 6 * len(poses), 3 * len(terms.point_hessians)
    hessians, gradients = _pose_terms(bundle, poses, terms)
    hessians = hessians * (1 + damping * np.eye(6))
    covariances = _point_covariances(bundle, terms, damping)
    blocks = terms.couplings[order]
    coupling = sparse.bsr_matrix((blocks, columns, starts), shape).T
    scaled = sparse.bsr_matrix((blocks @ covariances[columns], columns, starts), shape)
    reduced = sparse.bsr_matrix((hessians, each[:-1], each)) - scaled @ coupling
    target = scaled @ terms.point_gradients.ravel() - gradients.ravel()
    if reduced.nnz > 0.1 * shape[0] ** 2:
        step = np.linalg.solve(reduced.toarray(), target)
    else:
        step = spsolve(reduced.tocsc(), target, permc_spec="MMD_AT_PLUS_A")
    pull = terms.point_gradients + (coupling @ step).reshape(-1, 3)
    return step.reshape(-1, 6), -_apply(covariances, pull)


def _cost(bundle: Bundle, poses: Array, points: Array, terms: Linearized) -> float:
    robust = terms.chi2
    if bundle.planes is not None:
        robust = np.append(robust, _plane_errors(bundle.planes, points) ** 2)
    cost = CAUCHY_CHI2 * np.log1p(robust / CAUCHY_CHI2).sum()
    if bundle.prior_poses is not None and bundle.prior_information is not None:
        errors = np.array(list(map(local, bundle.prior_poses, poses)))
        cost += (errors * _apply(bundle.prior_information, errors)).sum()
    return float(cost)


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


def _pose_terms(bundle: Bundle, poses: Array, terms: Linearized) -> tuple[Array, Array]:
    hessians = terms.pose_hessians * (1 + 1e-9 * np.eye(6)) + 1e-6 * np.eye(6)
    if bundle.prior_poses is None or bundle.prior_information is None:
        return hessians, terms.pose_gradients
    errors = np.array([local(*pair) for pair in zip(bundle.prior_poses, poses, strict=True)])
    pull = _apply(bundle.prior_information, errors)
    return hessians + bundle.prior_information, terms.pose_gradients + pull


def _point_covariances(bundle: Bundle, terms: Linearized, damping: float = 0.0) -> Array:
    floor = (_POINT_DAMPING + damping) * np.einsum("nii->n", terms.point_hessians) + 1e-6
    covariances = np.linalg.inv(terms.point_hessians + floor[:, None, None] * np.eye(3))
    if bundle.fixed is not None:
        covariances[bundle.fixed] = 0
    return covariances


def _apply(matrices: Array, vectors: Array) -> Array:
    return np.einsum("nij,nj->ni", matrices, vectors)


def _result(bundle: Bundle, poses: Array, points: Array) -> Adjusted:
    terms = _linearize(bundle, poses, points, coupled=False)
    return Adjusted(poses, points, terms.point_hessians, terms.chi2, terms.squared_px)
