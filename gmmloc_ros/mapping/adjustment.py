"""Bundle adjustment held to the given poses, as firmly as they prove to deserve."""

from dataclasses import dataclass

import numpy as np

from gmmloc_ros.arrays import Array
from gmmloc_ros.estimation.bundle import Adjusted, Bundle, adjust, refine_points
from gmmloc_ros.estimation.reprojection import Observations
from gmmloc_ros.geometry.poses import local
from gmmloc_ros.mapping.views import Views

_LEAST_SIGMAS = np.array([2e-5, 1e-4])  # rad, m
_POINTS_PER_VIEW = 60  # enough to hold the poses; the others follow them


@dataclass(frozen=True)
class HeldPoses:
    """Adjusted `map_from_body` (F, 4, 4), and the given poses' `sigmas` in radians and metres."""

    map_from_body: Array
    sigmas: Array


def adjust_to_given(
    views: Views, held: HeldPoses, points: Array, observations: Observations, rounds: int
) -> tuple[HeldPoses, Adjusted]:
    """Alternate between adjusting and measuring how far the poses moved from the given ones."""
    chosen = _best_observed(observations, len(points), _POINTS_PER_VIEW * len(views))
    used = observations.take(chosen[observations.points])
    used = used._replace(points=(np.cumsum(chosen) - 1)[used.points])
    poses, sigmas, anchors = held.map_from_body, held.sigmas, points[chosen]
    for _ in range(rounds):
        information = np.tile(np.diag(np.repeat(sigmas, 3) ** -2.0), (len(poses), 1, 1))
        fitted = adjust(
            Bundle(views.optics, used, views.given_poses, information), poses, anchors, 2
        )
        poses, anchors = fitted.poses, fitted.points
        moves = np.array([local(*pair) for pair in zip(views.given_poses, poses, strict=True)])
        sigmas = np.maximum(np.sqrt((moves**2).reshape(-1, 2, 3).mean(axis=(0, 2))), _LEAST_SIGMAS)
    return HeldPoses(poses, sigmas), refine_points(
        Bundle(views.optics, observations), poses, points
    )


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
