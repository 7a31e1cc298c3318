"""Adding temporal landmarks to the state, and correcting it by where they are seen."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gmmloc_ros.arrays import Array
from gmmloc_ros.estimation import calibration as cal
from gmmloc_ros.estimation.linear import median, solve, without_nan
from gmmloc_ros.estimation.pose import Matches
from gmmloc_ros.estimation.reprojection import MEDIAN_CHI2
from gmmloc_ros.geometry.poses import adjoint, invert, transform
from gmmloc_ros.tracker.filter import layout as at
from gmmloc_ros.tracker.filter.state import FilterState, Innovation, Residuals
from gmmloc_ros.tracker.filter.temporal_landmarks import TemporalLandmarks
from gmmloc_ros.tracker.filter.view import View

_OUTLIER_CHI2 = 4.0  # of the widened noise, so four of its own sigmas
_FURTHEST_M = 50.0
_OUTLIER_ROUNDS = 4
_REPEATED_SIGMAS = 2.0  # a patch's error changes little from one image to the next


class Points(NamedTuple):
    """Homogeneous `points` (L, 4) in the world, and the derivatives of their first three."""

    points: Array
    by_range: Array  # (L, 4)
    by_lens: Array  # (L, 3, 6)
    by_readout: Array  # (L, 3)


def world_points(state: FilterState, readout_s: float) -> Points:
    landmarks = state.landmarks
    poses = state.anchors[landmarks.anchors]
    points, swept = landmarks.in_anchor(state.calibration[cal.LENSES[0]], readout_s)
    return Points(
        points=np.einsum("nij,nj->ni", poses, points),
        by_range=poses[:, :, 3],
        by_lens=poses[:, :3, :3] @ landmarks.bearings_by_lens,
        by_readout=np.einsum("nij,nj->ni", poses[:, :3, :3], swept),
    )


def map_points(state: FilterState) -> tuple[Array, Array]:
    """The rows of the landmarks in view that have a range, and their points (N, 3) in the map."""
    landmarks = state.landmarks
    ranged = ~landmarks.is_seed & (landmarks.inverse_ranges > 1 / _FURTHEST_M)
    rows = np.flatnonzero(ranged & landmarks.in_view)
    if state.world_from_map is None or not len(rows):
        return rows[:0], np.empty((0, 3))
    points = world_points(state, 0.0).points[rows]
    return rows, transform(invert(state.world_from_map), points[:, :3] / points[:, 3:])


def with_landmarks(
    state: FilterState, view: View, new: TemporalLandmarks, range_covariance: Array
) -> FilterState:
    """With the view as a new anchor, and landmarks whose inverse ranges have this covariance."""
    old, split = len(state.covariance), state.first_range
    by_state = adjoint(view.world_from_camera) @ view.jacobian[at.VIEW_POSE]
    cross = by_state @ state.covariance[: at.FIXED]
    grown = np.zeros((old + 6 + new.size,) * 2)
    grown[:old, :old], grown[old + 6 :, old + 6 :] = state.covariance, range_covariance
    grown[old : old + 6, :old], grown[:old, old : old + 6] = cross, cross.T
    grown[old : old + 6, old : old + 6] = cross[:, : at.FIXED] @ by_state.T
    order = np.r_[:split, old : old + 6, split:old, old + 6 : len(grown)]
    new = new._replace(anchors=np.full(new.size, len(state.anchors)))
    return replace(
        state,
        anchors=np.concatenate([state.anchors, view.world_from_camera[None]]),
        landmarks=state.landmarks.joined(new),
        covariance=grown[order][:, order],
    )


def temporal_residuals(
    state: FilterState, views: Sequence[View], matches: Matches, unknown_px: Array
) -> Residuals:
    """Two rows for each match, the first camera's first.

    `unknown_px` (L,) is how much of each landmark's parallax may lie in any direction.
    """
    points = world_points(state, views[0].readout_s)
    parts = [
        _view_residuals(state, view, points, matches.seen_by(number), unknown_px)
        for number, view in enumerate(views)
    ]
    return Residuals(*map(np.concatenate, zip(*parts, strict=True)))


class Vetted(NamedTuple):
    """The `innovation` of the `inliers` (N,), and the `excess` of all errors over the usual."""

    innovation: Innovation
    inliers: Array
    excess: float


def without_outliers(innovation: Innovation) -> Vetted:
    """Leave out each match that contradicts the state and all other matches."""
    count = len(innovation.values) // 2
    whitening = innovation.whitening()
    information, kept = whitening.T @ whitening, np.arange(count)
    medians = []
    for _ in range(_OUTLIER_ROUNDS):
        u, v = (information @ innovation.values[_pairs(kept)]).reshape(-1, 2).T
        uu, vv = np.diagonal(information).reshape(-1, 2).T
        uv = np.diagonal(information, 1)[::2]
        chi2 = (vv * u * u - 2 * uv * u * v + uu * v * v) / (uu * vv - uv * uv)
        medians.append(median(chi2))
        # A gross outlier makes the others look wrong too, so the worst go first.
        bad = chi2 > max(_OUTLIER_CHI2, min(chi2.max() / 10, 3 * medians[-1]))
        kept = kept[~bad]
        if not bad.any() or not len(kept):
            break
        stay, go = _pairs(np.flatnonzero(~bad)), _pairs(np.flatnonzero(bad))
        coupling = information[go][:, stay]
        removed = coupling.T @ solve(information[go][:, go], coupling)
        information = information[stay][:, stay] - removed
    inliers = np.zeros(count, bool)
    inliers[kept] = True
    excess = _REPEATED_SIGMAS * math.sqrt(medians[:2][-1] / MEDIAN_CHI2)
    return Vetted(innovation.take(_pairs(kept)), inliers, excess)


def _pairs(matches: Array) -> Array:
    return (2 * matches[:, None] + np.arange(2)).ravel()


def _view_residuals(
    state: FilterState, view: View, world: Points, matches: Matches, unknown_px: Array
) -> Residuals:
    rows, each = matches.rows, np.arange(len(matches.rows))
    imaged = view.image(world.points[rows], view.readout_shares(matches.pixels))
    by_range = np.einsum("nij,nj->ni", imaged.by_point, world.by_range[rows])
    is_seed = state.landmarks.is_seed[rows]
    slack = state.range_variances[rows] * is_seed
    loose = slack[:, None, None] * by_range[:, :, None] * by_range[:, None]
    loose += (unknown_px[rows] * is_seed)[:, None, None] ** 2 * np.eye(2)
    whitening = _widened(matches.whitening / (_REPEATED_SIGMAS * state.temporal_noise), loose)
    by_view, by_point = whitening @ imaged.by_view, whitening @ imaged.by_point[:, :, :3]

    jacobian = np.zeros((len(rows), 2, len(state.covariance)))
    jacobian[:, :, : at.FIXED] = (by_view.reshape(-1, at.VIEW_SIZE) @ view.jacobian).reshape(
        len(rows), 2, at.FIXED
    )
    by_calibration = jacobian[:, :, at.CALIBRATION]
    by_calibration[:, :, cal.LENSES[0]] += by_point @ world.by_lens[rows]
    by_calibration[:, :, cal.READOUT] += np.einsum("nij,nj->ni", by_point, world.by_readout[rows])
    by_anchor = -by_view[:, :, at.VIEW_POSE] @ adjoint(invert(view.world_from_camera))
    columns = at.FIXED + 6 * state.landmarks.anchors[rows, None] + np.arange(6)
    jacobian[each[:, None], :, columns] = by_anchor.transpose(0, 2, 1)
    by_range = np.einsum("nij,nj->ni", whitening, by_range)
    jacobian[each, :, state.first_range + rows] = by_range * ~is_seed[:, None]
    errors = without_nan(matches.pixels - imaged.pixels, 1e3)
    values = np.einsum("nij,nj->ni", whitening, errors)
    return Residuals(jacobian.reshape(-1, len(state.covariance)), values.ravel())


def _widened(whitening: Array, covariances: Array) -> Array:
    """The whitening (N, 2, 2), lower triangular, of errors with `covariances` (N, 2, 2) added."""
    a, c, d = whitening[:, 0, 0], whitening[:, 1, 0], whitening[:, 1, 1]
    uu, uv = covariances[:, 0, 0] + 1 / a**2, covariances[:, 0, 1] - c / (a * a * d)
    vv = covariances[:, 1, 1] + (1 + (c / a) ** 2) / d**2
    rest, out = np.sqrt(vv - uv * uv / uu), np.zeros_like(whitening)
    out[:, 0, 0], out[:, 1, 0], out[:, 1, 1] = 1 / np.sqrt(uu), -uv / uu / rest, 1 / rest
    return out
