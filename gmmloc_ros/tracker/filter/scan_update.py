"""Holding temporal landmarks to the planes of the scan, which holds the pose to them too.

A plane first gives a seed a rough range. Once parallax has measured it, the two are compared,
with the uncertainty of the pose counted in. If they agree the landmark is held to its plane, once
and for all. If not, it is on something that has moved since the scan, and stays free.
"""

from dataclasses import replace

import numpy as np

from gmmloc_ros.arrays import Array
from gmmloc_ros.estimation import calibration as cal
from gmmloc_ros.messages import Seeds
from gmmloc_ros.tracker.filter import layout as at
from gmmloc_ros.tracker.filter.state import FilterState, Residuals
from gmmloc_ros.tracker.filter.temporal_landmarks import OFF_SCAN, ON_SCAN, SEEDED, UNTESTED
from gmmloc_ros.tracker.filter.temporal_update import world_points

_MEASURED_SHARE = 0.02  # the sigma of a range that can be compared, over that range
_SEED_SHARE = 0.2  # the same for a seed's, which may be on anything
_LATERAL_RAD = 0.002  # a patch's centre is not quite where its texture is
_OUTLIER_CHI2 = 6.0


def awaiting_planes(state: FilterState) -> Array:
    """The rows of the landmarks in view for which the scan has something new to say."""
    landmarks = state.landmarks
    retested = (landmarks.on_scan == SEEDED) & is_measured(state)
    return np.flatnonzero(landmarks.in_view & ((landmarks.on_scan == UNTESTED) | retested))


def is_measured(state: FilterState) -> Array:
    """Which landmarks have a range that parallax has measured, whatever the error of scale."""
    inverse_ranges, variances = state.landmarks.inverse_ranges, state.range_variances
    ranged = ~state.landmarks.is_seed & (inverse_ranges > 0)
    if not ranged.any():
        return ranged
    weights = ranged * inverse_ranges / variances
    weights /= weights @ inverse_ranges
    with_scale = state.covariance[state.first_range :, state.first_range :] @ weights
    own = variances - with_scale**2 / (weights @ with_scale) * (np.count_nonzero(ranged) >= 10)
    return ranged & (own < (_MEASURED_SHARE * inverse_ranges) ** 2)


def with_planes(state: FilterState, seeds: Seeds, readout_s: float) -> FilterState:
    landmarks = state.landmarks
    _, rows, answers = np.intersect1d(landmarks.ids, seeds.ids, return_indices=True)
    if state.world_from_map is None or not len(rows):
        return state
    normals = seeds.normals[answers] @ state.world_from_map[:3, :3].T
    places = seeds.points[answers] @ state.world_from_map[:3, :3].T + state.world_from_map[:3, 3]
    ranges_m = np.linalg.norm(places - state.anchors[landmarks.anchors[rows], :3, 3], axis=1)
    status, measured = landmarks.on_scan[rows], is_measured(state)[rows]
    tested, seeded = measured & (status <= SEEDED), ~measured & (status == UNTESTED)
    planes = np.column_stack([normals, -np.einsum("ni,ni->n", normals, places)])
    facing = np.einsum("ni,nij->nj", normals, state.anchors[landmarks.anchors[rows], :3, :3])
    slants = abs(np.einsum("ni,ni->n", facing, landmarks.bearings[rows]))
    sigmas_m = np.hypot(
        seeds.sigmas_m[answers], ranges_m * np.where(tested, _LATERAL_RAD, _SEED_SHARE * slants)
    )

    used = np.flatnonzero(tested | seeded)
    innovation = state.innovation(
        _plane_residuals(state, rows[used], planes[used], ranges_m[used], sigmas_m[used], readout_s)
    )
    agreed = _consensus(innovation.values, innovation.covariance)
    landmarks = landmarks._replace(
        on_scan=landmarks.on_scan.copy(),
        is_seed=landmarks.is_seed.copy(),
        normals=landmarks.normals.copy(),
    )
    held = used[agreed]
    landmarks.on_scan[rows[seeded]], landmarks.on_scan[rows[tested]] = SEEDED, OFF_SCAN
    landmarks.on_scan[rows[held[tested[held]]]] = ON_SCAN
    landmarks.is_seed[rows[held]], landmarks.normals[rows[held]] = False, facing[held]
    state = replace(state, landmarks=landmarks)
    return state.updated(innovation.take(np.flatnonzero(agreed))) if len(held) else state


def _plane_residuals(
    state: FilterState,
    rows: Array,
    planes: Array,
    ranges_m: Array,
    sigmas_m: Array,
    readout_s: float,
) -> Residuals:
    """Each point's distance from its plane (N, 4), in a form linear in its inverse range."""
    world, each = world_points(state, readout_s), np.arange(len(rows))
    planes = planes * (ranges_m / sigmas_m)[:, None]
    points, origins = world.points[rows], world.by_range[rows]
    on_planes = points + (1 / ranges_m - points[:, 3])[:, None] * origins
    by_pose = np.hstack(
        [np.cross(on_planes[:, :3], planes[:, :3]), planes[:, :3] / ranges_m[:, None]]
    )
    jacobian = np.zeros((len(rows), len(state.covariance)))
    jacobian[:, at.PLACEMENT] = -by_pose
    by_lens = np.einsum("ni,nij->nj", planes[:, :3], world.by_lens[rows])
    jacobian[:, at.CALIBRATION][:, cal.LENSES[0]] = by_lens
    columns = at.FIXED + 6 * state.landmarks.anchors[rows, None] + np.arange(6)
    jacobian[each[:, None], columns] = by_pose
    jacobian[each, state.first_range + rows] = np.einsum("ni,ni->n", planes, origins)
    return Residuals(jacobian, -np.einsum("ni,ni->n", planes, points))


def _consensus(values: Array, covariance: Array) -> Array:
    """A mask without the residuals that contradict the state and the others, worst first."""
    information, kept = np.linalg.inv(covariance), np.ones(len(values), bool)
    while kept.any():
        chi2 = kept * (information @ values) ** 2 / np.where(kept, np.diagonal(information), 1)
        if chi2[worst := int(chi2.argmax())] < _OUTLIER_CHI2:
            break
        kept[worst] = False
        information = (
            information
            - np.outer(information[worst], information[worst]) / information[worst, worst]
        )
    return kept
