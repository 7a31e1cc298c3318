"""Bundle adjustment held to the given poses, as firmly as they prove to deserve."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gmmloc_ros.arrays import Array
from gmmloc_ros.config.mapping import MappingSettings
from gmmloc_ros.estimation.bundle import Bundle, adjust
from gmmloc_ros.estimation.reprojection import Observations
from gmmloc_ros.geometry.poses import local
from gmmloc_ros.mapping.views import ViewSet
from gmmloc_ros.maps.structure import LEAST_POSITION_SIGMA_M, LEAST_ROTATION_SIGMA_RAD

_LEAST_SIGMAS = np.array([LEAST_ROTATION_SIGMA_RAD, LEAST_POSITION_SIGMA_M])
_MEDIAN_CHANGE_SIGMAS = 2.18  # the median distance between two draws of a 3D normal
_SLOW_ERRORS = 1.4  # neighbours share part of their error, which their differences do not show
_FREE_SIGMAS = np.array([0.05, 0.2])  # rad, m: these hold only what the images do not
_POINTS_PER_VIEW = 60  # enough to hold the poses; the others follow them


@dataclass(frozen=True)
class AdjustedPoses:
    """Adjusted `map_from_body` (F, 4, 4), and their error along each axis.

    `loose` (F, 4, 4) is where the images would rather have them.
    """

    map_from_body: Array
    position_sigma_m: float
    rotation_sigma_rad: float
    loose: Array


Adjustment = Callable[[ViewSet, Array, Array, Observations, MappingSettings], AdjustedPoses]
"""From the views, their present poses, and the points with their observations."""


def adjust_to_given(
    views: ViewSet,
    start: Array,
    points: Array,
    observations: Observations,
    settings: MappingSettings,
) -> AdjustedPoses:
    """Adjust loosely, to measure the given poses' noise, and then with the positions held firmly.

    Images are the better judge from one keyframe to the next, but left free they bend the whole
    map to suit small errors of the calibration. So the noise is taken from how the corrections
    differ between neighbours, and the positions are held by a fraction of it. The attitudes are
    held by that noise itself: any firmer, their errors would warp the depths, which shows only
    away from the mapping flight.
    """
    points, used = _enough_to_hold(views, points, observations)

    def held_by(sigmas: Array) -> Array:
        bundle = Bundle(views.optics, used, views.given_poses, _information(sigmas, len(start)))
        return adjust(bundle, start, points, 4).poses

    def moves_to(poses: Array) -> Array:
        return np.array([local(*pair) for pair in zip(views.given_poses, poses, strict=True)])

    loose = held_by(np.array([np.radians(settings.pose_sigma_deg), settings.pose_sigma_m]))
    moves = moves_to(loose)
    changes = np.diff(moves, axis=0) if len(moves) > 1 else moves
    sizes = np.median(np.linalg.norm(changes.reshape(-1, 2, 3), axis=2), axis=0)
    noise = sizes / _MEDIAN_CHANGE_SIGMAS
    poses = held_by(np.maximum(noise, _LEAST_SIGMAS) / [1.0, settings.firmness])
    sigma_rad, sigma_m = np.maximum(_SLOW_ERRORS * noise, _LEAST_SIGMAS)
    sigma_rad = max(sigma_rad, np.sqrt(np.mean(moves_to(poses)[:, :3] ** 2)))
    return AdjustedPoses(poses, float(sigma_m), float(sigma_rad), loose)


def release_from_given(
    views: ViewSet,
    start: Array,
    points: Array,
    observations: Observations,
    settings: MappingSettings,
) -> AdjustedPoses:
    """For poses that came from these images. How far two such solutions differ is their error."""
    poses = adjust_freely(views, start, points, observations)
    moves = np.array(list(map(local, views.given_poses, poses))).reshape(-1, 2, 3)
    sigma_rad, sigma_m = np.maximum(np.sqrt((moves**2).mean(axis=(0, 2))), _LEAST_SIGMAS)
    return AdjustedPoses(poses, float(sigma_m), float(sigma_rad), poses)


def adjust_freely(views: ViewSet, start: Array, points: Array, observations: Observations) -> Array:
    """The poses (F, 4, 4) that the images alone ask for, in about the frame of `start`."""
    points, used = _enough_to_hold(views, points, observations)
    information = _information(_FREE_SIGMAS, len(start))
    return adjust(Bundle(views.optics, used, start, information), start, points, 8).poses


def _information(sigmas: Array, count: int) -> Array:
    """Of `count` pose priors (F, 6, 6), from the sigmas of attitude and position."""
    return np.tile(np.diag(np.repeat(sigmas, 3) ** -2.0), (count, 1, 1))


def _enough_to_hold(
    views: ViewSet, points: Array, observations: Observations
) -> tuple[Array, Observations]:
    chosen = _best_observed(observations, len(points), _POINTS_PER_VIEW * len(views))
    used = observations.take(chosen[observations.points])
    return points[chosen], used._replace(points=(np.cumsum(chosen) - 1)[used.points])


def _best_observed(observations: Observations, count: int, budget: int) -> Array:
    """A mask of about `budget` points: in each frame, those with the longest tracks."""
    lengths = np.bincount(observations.points, minlength=count)
    order = np.lexsort((-lengths[observations.points], observations.poses))
    frames = observations.poses[order]
    ranks = np.arange(len(order)) - np.searchsorted(frames, frames)
    best = np.full(count, len(order))
    np.minimum.at(best, observations.points[order], ranks)
    chosen = np.zeros(count, bool)
    chosen[np.argsort(best, kind="stable")[:budget]] = True
    return chosen
