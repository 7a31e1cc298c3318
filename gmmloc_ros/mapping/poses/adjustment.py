"""Bundle adjustment held to the given poses, as firmly as they prove to deserve."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from gmmloc_ros.arrays import Array, compiled
from gmmloc_ros.config.mapping import MappingSettings
from gmmloc_ros.estimation.bundle import Bundle, PosePriors, adjust_in_pieces
from gmmloc_ros.estimation.reprojection import Optics
from gmmloc_ros.geometry.poses import local
from gmmloc_ros.mapping.landmarks.tracks import Place, PointTracks
from gmmloc_ros.mapping.views import ViewSet
from gmmloc_ros.mapping.work.workshop import Workshop
from gmmloc_ros.maps.structure import LEAST_POSITION_SIGMA_M, LEAST_ROTATION_SIGMA_RAD

_LEAST_SIGMAS = np.array([LEAST_ROTATION_SIGMA_RAD, LEAST_POSITION_SIGMA_M])
_MEDIAN_CHANGE_SIGMAS = 2.18  # the median distance between two draws of a 3D normal
_SLOW_ERRORS = 1.4  # neighbours share part of their error, which their differences do not show
_FREE_SIGMAS = np.array([0.05, 0.2])  # rad, m: these hold only what the images do not
_POINTS_PER_VIEW = 60  # enough to hold the poses; the others follow them
_LONG_TRACK = 64  # observations; longer tracks are no better


@dataclass(frozen=True)
class AdjustedPoses:
    """Adjusted `map_from_body` (F, 4, 4), and their error along each axis.

    `loose` (F, 4, 4) is where the images would rather have them.
    """

    map_from_body: Array
    position_sigma_m: float
    rotation_sigma_rad: float
    loose: Array


Adjustment = Callable[[ViewSet, Array, Sequence[Place], MappingSettings, Workshop], AdjustedPoses]
"""From the views, their present poses, and the points with their observations."""


def adjust_to_given(
    views: ViewSet,
    start: Array,
    places: Sequence[Place],
    settings: MappingSettings,
    work: Workshop,
) -> AdjustedPoses:
    """Adjust loosely, to measure the given poses' noise, and then with the positions held firmly.

    Images are the better judge from one keyframe to the next, but left free they bend the whole
    map to suit small errors of the calibration. So the noise is taken from how the corrections
    differ between neighbours, and the positions are held by a fraction of it. The attitudes are
    held by that noise itself: any firmer, their errors would warp the depths, which shows only
    away from the mapping flight.
    """
    used = _enough_to_hold(views, places, work)

    def held_by(sigmas: Array) -> Array:
        priors = _priors(views.given_poses, sigmas)
        return work.spool.keep(_adjusted, views.optics, used, start, priors, 4, work).load()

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
    places: Sequence[Place],
    settings: MappingSettings,
    work: Workshop,
) -> AdjustedPoses:
    """For poses that came from these images. How far two such solutions differ is their error."""
    poses = adjust_freely(views, start, places, work)
    moves = np.array(list(map(local, views.given_poses, poses))).reshape(-1, 2, 3)
    sigma_rad, sigma_m = np.maximum(np.sqrt((moves**2).mean(axis=(0, 2))), _LEAST_SIGMAS)
    return AdjustedPoses(poses, float(sigma_m), float(sigma_rad), poses)


def adjust_freely(views: ViewSet, start: Array, places: Sequence[Place], work: Workshop) -> Array:
    """The poses (F, 4, 4) that the images alone ask for, in about the frame of `start`."""
    used, priors = _enough_to_hold(views, places, work), _priors(start, _FREE_SIGMAS)
    return work.spool.keep(_adjusted, views.optics, used, start, priors, 8, work).load()


def _adjusted(
    optics: Optics,
    places: list[Place],
    start: Array,
    priors: PosePriors,
    iterations: int,
    work: Workshop,
) -> Array:
    def load(place: Place) -> Bundle:
        return Bundle(optics, place.observations.load())

    work.progress("Adjusting poses", 0, 0)
    pieces = [partial(load, place) for place in places]
    points = [place.points.load() for place in places]
    return adjust_in_pieces(pieces, start, points, priors, iterations, work.pool.map)[0]


def _priors(poses: Array, sigmas: Array) -> PosePriors:
    """Those that hold poses (F, 4, 4) by the sigmas of attitude and position."""
    return PosePriors(poses, np.tile(np.diag(np.repeat(sigmas, 3) ** -2.0), (len(poses), 1, 1)))


def _enough_to_hold(views: ViewSet, places: Sequence[Place], work: Workshop) -> list[Place]:
    ranks = _ranks(places, len(views.given_poses))
    chosen = np.zeros(sum(map(len, ranks)), bool)
    chosen[np.argsort(np.concatenate(ranks), kind="stable")[: _POINTS_PER_VIEW * len(views)]] = True
    masks = np.split(chosen, np.cumsum([len(each) for each in ranks[:-1]], dtype=int))
    steps = list(zip(places, masks, strict=True))
    return list(map(Place.of, work.each("Choosing points", _chosen_tracks, steps)))


def _chosen_tracks(place: Place, chosen: Array) -> PointTracks:
    return place.load().keep(chosen)


def _ranks(places: Sequence[Place], frame_count: int) -> list[Array]:
    """Each point's best rank in any frame, where the longest tracks come first."""

    def columns(place: Place) -> tuple[Array, Array, Array]:
        frames, points = (place.observations.part(name).load() for name in ("poses", "points"))
        lengths = np.bincount(points, minlength=len(place.points.load()))
        return frames, points, lengths.clip(max=_LONG_TRACK)

    counts = np.zeros((frame_count, _LONG_TRACK + 1), np.int64)
    for place in places:
        _take_ranks(*columns(place), counts)
    longer = counts[:, ::-1].cumsum(axis=1)[:, ::-1] - counts
    return [_take_ranks(*columns(place), longer) for place in places]


@compiled
def _take_ranks(frames: Array, points: Array, lengths: Array, next_ranks: Array) -> Array:
    """Each observation takes the next rank of its frame and length. Returns each point's least."""
    best = np.full(len(lengths), np.iinfo(np.int64).max)
    for row in range(len(points)):
        frame, point = frames[row], points[row]
        best[point] = min(best[point], next_ranks[frame, lengths[point]])
        next_ranks[frame, lengths[point]] += 1
    return best
