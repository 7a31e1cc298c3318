"""Seeds: temporal landmarks whose range is not estimated yet, for want of parallax.

A filter that estimated a range from the first pixel of parallax would take its guess, and the noise
of the baseline, for evidence of scale. So a seed is triangulated afresh in each image, and holds
the camera only across its epipolar line.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gmmloc_ros.arrays import Array
from gmmloc_ros.estimation.linear import lengths, median, without_nan
from gmmloc_ros.estimation.pose import Matches
from gmmloc_ros.geometry.poses import skew
from gmmloc_ros.tracker.filter import layout as at
from gmmloc_ros.tracker.filter.state import FilterState, Residuals
from gmmloc_ros.tracker.filter.temporal_update import world_points
from gmmloc_ros.tracker.filter.view import View

_NOISE_PX = 0.5
_LONGEST_UNAIDED_S = 0.5  # over more time than this, a baseline is no longer the velocity's doing
_LARGEST_DOUBT = 0.3  # the sigma of a baseline that gives a range, over its length
_FEW = 10
_HOVER_SPEED, _HOVER_RANGE_M = 0.1, 10.0  # m/s; and how far the view's nearer parts may be


class Triangulated(NamedTuple):
    """`parallax_px` (L,) is each seed's, and `doubts` (L,) its baseline's sigma over its length."""

    state: FilterState
    parallax_px: Array
    doubts: Array


def triangulated(
    state: FilterState, view: View, matches: Matches, stamp_ns: int, ripe_px: float
) -> Triangulated:
    """With the seeds among the first camera's matches triangulated, and admitted if ripe."""
    landmarks = state.landmarks
    parallax_px, doubts = np.zeros((2, landmarks.size))
    seeds = matches.take(landmarks.is_seed[matches.rows] & (matches.cameras == 0))
    if not len(rows := seeds.rows):
        return Triangulated(state, parallax_px, doubts)
    world, shares = world_points(state, view.readout_s), view.readout_shares(seeds.pixels)
    points, origins = world.points[rows], world.by_range[rows]
    found = landmarks.inverse_ranges[rows]
    for _ in range(2):
        imaged = view.image(points + (found - points[:, 3])[:, None] * origins, shares)
        slopes = np.einsum("nij,nj->ni", imaged.by_point, origins)
        from_infinity = without_nan(seeds.pixels - imaged.pixels) + slopes * found[:, None]
        squared = (slopes**2).sum(axis=1)
        along = np.maximum(np.einsum("ni,ni->n", slopes, from_infinity), 0)
        found = along / (squared + _NOISE_PX**2 / state.range_variances[rows])
    parallax_px[rows] = lengths(from_infinity)

    ages_s = np.minimum((stamp_ns - landmarks.born_ns[rows]) / 1e9, _LONGEST_UNAIDED_S)
    baselines = lengths(origins[:, :3] - view.world_from_camera[:3, 3])
    doubts[rows] = np.minimum(state.spread(at.VELOCITY) * ages_s / (baselines + 1e-9), 1.0)
    shown_px = np.sqrt(squared) * np.maximum(found, median(found))
    ripe = rows[(shown_px >= ripe_px) & (doubts[rows] < _LARGEST_DOUBT)]
    landmarks = landmarks._replace(
        inverse_ranges=landmarks.inverse_ranges.copy(), is_seed=landmarks.is_seed.copy()
    )
    # A baseline that may be all noise says nothing of the range, and must not seem to.
    trust = np.clip((1 - doubts[rows]) / (1 - _LARGEST_DOUBT), 0, 1)
    landmarks.inverse_ranges[rows], landmarks.is_seed[ripe] = found * trust, False
    return Triangulated(replace(state, landmarks=landmarks), parallax_px, doubts)


def is_hovering(state: FilterState, rows: Array) -> bool:
    """Whether the vehicle may be still, with nothing but seeds among the landmarks in view."""
    ranged = np.count_nonzero(~state.landmarks.is_seed[rows])
    speed = np.linalg.norm(state.body.velocity)
    return bool(ranged < _FEW <= len(rows) and speed < _HOVER_SPEED + 3 * state.spread(at.VELOCITY))


def hover_residuals(state: FilterState, view: View, rows: Array, parallax_px: Array) -> Residuals:
    """Seeds do not hold the length of a baseline, so little parallax must say that it is short."""
    anchors = state.landmarks.anchors[rows]
    anchor = np.bincount(anchors).argmax()
    nearer_px = np.percentile(parallax_px[rows[anchors == anchor]], 75)
    sigma_m = _HOVER_RANGE_M * (nearer_px + _NOISE_PX) / view.camera.focal_px
    flown = view.world_from_camera[:3, 3] - state.anchors[anchor, :3, 3]
    jacobian = np.zeros((3, state.first_range))
    jacobian[:, : at.FIXED] = view.world_from_camera[:3, :3] @ view.jacobian[at.POSITION]
    by_anchor = np.hstack([skew(state.anchors[anchor, :3, 3]), -np.eye(3)])
    jacobian[:, at.FIXED + 6 * anchor : at.FIXED + 6 * anchor + 6] = by_anchor
    return Residuals(jacobian / sigma_m, -flown / sigma_m)
