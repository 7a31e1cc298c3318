"""Bundle adjustment held to the given poses, as firmly as they prove to deserve."""

from dataclasses import dataclass

import numpy as np

from gmmloc_ros.arrays import Array
from gmmloc_ros.config.mapping import MappingSettings
from gmmloc_ros.estimation.bundle import Bundle, adjust
from gmmloc_ros.estimation.reprojection import Observations
from gmmloc_ros.geometry.poses import local
from gmmloc_ros.mapping.views import ViewSet

_LEAST_SIGMAS = np.array([2e-5, 1e-4])  # rad, m
_MEDIAN_CHANGE_SIGMAS = 2.18  # the median distance between two draws of a 3D normal
_SLOW_ERRORS = 1.4  # neighbours share part of their error, which their differences do not show
_POINTS_PER_VIEW = 60  # enough to hold the poses; the others follow them


@dataclass(frozen=True)
class AdjustedPoses:
    """Adjusted `map_from_body` (F, 4, 4), and the given poses' `sigmas` in radians and metres.

    `loose` (F, 4, 4) is where the images would rather have them.
    """

    map_from_body: Array
    sigmas: Array
    loose: Array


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
    chosen = _best_observed(observations, len(points), _POINTS_PER_VIEW * len(views))
    used = observations.take(chosen[observations.points])
    used = used._replace(points=(np.cumsum(chosen) - 1)[used.points])

    def held_by(sigmas: Array) -> Array:
        information = np.tile(np.diag(np.repeat(sigmas, 3) ** -2.0), (len(start), 1, 1))
        bundle = Bundle(views.optics, used, views.given_poses, information)
        return adjust(bundle, start, points[chosen], 4).poses

    def moves_to(poses: Array) -> Array:
        return np.array([local(*pair) for pair in zip(views.given_poses, poses, strict=True)])

    loose = held_by(np.array([np.radians(settings.pose_sigma_deg), settings.pose_sigma_m]))
    moves = moves_to(loose)
    changes = np.diff(moves, axis=0) if len(moves) > 1 else moves
    sizes = np.median(np.linalg.norm(changes.reshape(-1, 2, 3), axis=2), axis=0)
    noise = sizes / _MEDIAN_CHANGE_SIGMAS
    poses = held_by(np.maximum(noise, _LEAST_SIGMAS) / [1.0, settings.firmness])
    sigmas = np.maximum(_SLOW_ERRORS * noise, _LEAST_SIGMAS)
    sigmas[0] = max(sigmas[0], np.sqrt(np.mean(moves_to(poses)[:, :3] ** 2)))
    return AdjustedPoses(poses, sigmas, loose)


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
