"""Holding temporal landmarks to the planes of the scan, which holds the pose to them too.

A plane first gives a seed a rough range. Once parallax has measured it, the two are compared,
with the uncertainty of the pose counted in. If they disagree, the landmark is on something that has
moved since the scan, and stays free. If they agree it is drawn to its plane, but no harder than its
own range is known, since a small move would not have shown. When that range is precise, the two are
compared again, and the landmark is held for good.
"""

from dataclasses import replace

import numpy as np

from gmmloc_ros.arrays import Array, Pose
from gmmloc_ros.estimation import calibration as cal
from gmmloc_ros.geometry.poses import skew
from gmmloc_ros.messages import Seeds
from gmmloc_ros.tracker.filter import layout as at
from gmmloc_ros.tracker.filter.state import FilterState, Residuals
from gmmloc_ros.tracker.filter.temporal_landmarks import NEAR_SCAN, OFF_SCAN, ON_SCAN, SEEDED
from gmmloc_ros.tracker.filter.temporal_update import world_points

_MEASURED_SHARE = 0.02  # the sigma of a range that can be compared, over that range
_PRECISE_SHARE = 0.005
_SEED_SHARE = 0.2  # the sigma of a seed's, which may be on anything
_LATERAL_RAD = 0.002  # a patch's centre is not quite where its texture is
_NORMAL_ERROR_RAD = 0.1
_LOOSE_M = 0.03  # new planes have a say in which direction is weakest, if all are this loose
_CALIBRATION_SHARE = 0.3  # in one view, a thing that was moved looks like a wrong lens
_OUTLIER_CHI2 = 6.0
_LEAST_FOR_SCALE, _LEAST_TO_REFUTE, _LEAST_HELD_SHARE = 10, 25, 0.4


def awaiting_planes(state: FilterState) -> Array:
    """The rows of the landmarks in view for which the scan has something new to say."""
    landmarks = state.landmarks
    return np.flatnonzero(landmarks.in_view & (landmarks.on_scan < _stages(range_shares(state)[0])))


def _stages(shares: Array) -> Array:
    """How far landmarks can get with ranges this well known."""
    conditions = [shares < _PRECISE_SHARE, shares < _MEASURED_SHARE]
    return np.select(conditions, [ON_SCAN, NEAR_SCAN], SEEDED)


def range_shares(state: FilterState) -> tuple[Array, float]:
    """Each range's own sigma over that range (L,), and the sigma of the scale that all share."""
    inverse_ranges, variances = state.landmarks.inverse_ranges, state.range_variances
    ranged = ~state.landmarks.is_seed & (inverse_ranges > 0)
    shares = np.full(len(ranged), np.inf)
    if not ranged.any():
        return shares, np.inf
    weights = ranged * inverse_ranges / variances
    weights /= weights @ inverse_ranges
    with_scale = state.covariance[state.first_range :, state.first_range :] @ weights
    of_scale = float(weights @ with_scale)
    own = variances - with_scale**2 / of_scale * (np.count_nonzero(ranged) >= _LEAST_FOR_SCALE)
    shares[ranged] = np.sqrt(np.maximum(own[ranged], 0)) / inverse_ranges[ranged]
    return shares, of_scale**0.5


def misses_the_scan(state: FilterState) -> bool:
    """Whether so few of the tested landmarks lie on the scan that the place may be wrong."""
    counts = np.bincount(state.landmarks.on_scan, minlength=OFF_SCAN + 1)
    held, free = counts[NEAR_SCAN] + counts[ON_SCAN], counts[OFF_SCAN]
    return bool(free >= _LEAST_TO_REFUTE and held < _LEAST_HELD_SHARE * (held + free))


def shared_errors(seeds: Seeds, map_from_body: Pose) -> Array:
    """The turn and shift (2,) that errors shared by whole surfaces may leave in a pose.

    They do not average out, and are taken to be as large as a single landmark's.
    """
    ranges_m = np.linalg.norm(seeds.points - map_from_body[:3, 3], axis=1) + 1e-3
    sigmas_m = np.hypot(seeds.sigmas_m, _LATERAL_RAD * ranges_m)
    return np.median([sigmas_m / ranges_m, sigmas_m], axis=1)


def with_planes(
    state: FilterState, seeds: Seeds, readout_s: float, furthest: int = ON_SCAN
) -> FilterState:
    """No landmark is taken past the stage `furthest`."""
    landmarks = state.landmarks
    _, rows, answers = np.intersect1d(landmarks.ids, seeds.ids, return_indices=True)
    if state.world_from_map is None or not len(rows):
        return state
    normals = seeds.normals[answers] @ state.world_from_map[:3, :3].T
    normals = _without_false_hold(state, normals)
    places = seeds.points[answers] @ state.world_from_map[:3, :3].T + state.world_from_map[:3, 3]
    ranges_m = np.linalg.norm(places - state.anchors[landmarks.anchors[rows], :3, 3], axis=1)
    shares = range_shares(state)[0][rows]
    stages = np.minimum(_stages(shares), furthest)
    planes = np.column_stack([normals, -np.einsum("ni,ni->n", normals, places)])
    facing = np.einsum("ni,nij->nj", normals, state.anchors[landmarks.anchors[rows], :3, :3])
    slants = abs(np.einsum("ni,ni->n", facing, landmarks.bearings[rows]))
    slack = np.select([stages == SEEDED, stages == NEAR_SCAN], [_SEED_SHARE, shares], 0.0)
    sigmas_m = np.hypot(seeds.sigmas_m[answers], ranges_m * np.hypot(_LATERAL_RAD, slack * slants))

    if not len(used := np.flatnonzero(landmarks.on_scan[rows] < stages)):
        return state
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
    refused = ~agreed & (stages[used] > SEEDED)
    landmarks.on_scan[rows[used]] = np.where(refused, OFF_SCAN, stages[used])
    landmarks.is_seed[rows[held]], landmarks.normals[rows[held]] = False, facing[held]
    state = replace(state, landmarks=landmarks)
    if not len(held):
        return state
    innovation = innovation.take(np.flatnonzero(agreed))
    if (stages[held] == SEEDED).all():  # their ranges were guesses, which say nothing of the pose
        return state.with_ranges_updated(innovation)
    return state.updated(innovation, np.full(cal.SIZE, _CALIBRATION_SHARE))


def _without_false_hold(state: FilterState, normals: Array) -> Array:
    """The normals (N, 3), with those nearly across the least known direction put right across it.

    A scanned wall's normals scatter by a degree or two. Summed over many landmarks, that would seem
    to hold the position along a corridor.
    """
    by_state = np.zeros((3, at.FIXED))
    by_state[:, at.POSE] = np.hstack([-skew(state.body.world_from_body[:3, 3]), np.eye(3)])
    by_state[:, at.PLACEMENT] = -by_state[:, at.POSE]
    covariance = by_state @ state.covariance[: at.FIXED, : at.FIXED] @ by_state.T
    information = np.linalg.inv(covariance + 1e-12 * np.eye(3)) + normals.T @ normals / _LOOSE_M**2
    weakest = np.linalg.eigh(information)[1][:, 0]
    along = normals @ weakest
    normals = normals - np.outer(along * (abs(along) < _NORMAL_ERROR_RAD), weakest)
    return normals / np.linalg.norm(normals, axis=1, keepdims=True)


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
