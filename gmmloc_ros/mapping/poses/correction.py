"""Correcting given poses by the scan, where the scan is the better of the two."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gmmloc_ros.arrays import Array
from gmmloc_ros.config import Settings
from gmmloc_ros.config.mapping import MappingSettings
from gmmloc_ros.estimation.bundle import CAUCHY_CHI2, Bundle, refine_points
from gmmloc_ros.estimation.reprojection import Optics
from gmmloc_ros.mapping.landmarks.tracks import LandmarkTracks, Place
from gmmloc_ros.mapping.poses.adjustment import AdjustedPoses
from gmmloc_ros.mapping.registration.bundle import adjust_to_surface, scatter_about
from gmmloc_ros.mapping.scan.surface import Misfit, Surface
from gmmloc_ros.mapping.views import ViewSet
from gmmloc_ros.mapping.work.spool import Stored
from gmmloc_ros.mapping.work.workshop import Workshop
from gmmloc_ros.maps.structure import VisualStructure
from gmmloc_ros.progress import silent

_log = logging.getLogger(__name__)
_GAIN = 0.5  # of the landmarks' distance from the scan, which a correction must remove
_LEAST_FACING = 0.02  # share of the surfaces that must face a direction to hold it
_COST_SLACK = 1.02  # by which it may raise the cost of the reprojections


@dataclass(frozen=True)
class _Fit:
    """How one set of poses suits the images and the scan."""

    reprojection_cost: float
    misfit: Misfit


class _Refitted(NamedTuple):
    points: Array
    reprojection_cost: float


def corrected_poses(
    views: ViewSet,
    map_from_body: Array,
    tracks: Sequence[Stored[LandmarkTracks]],
    surface: Surface,
    settings: Settings,
    work: Workshop,
) -> Array | None:
    """Poses (F, 4, 4) that lay the landmarks on the scan, or None if the given ones should stay.

    They stay if the landmarks are about as near to the scan as their noise and its thickness
    allow, if bending does not bring them much nearer, or if the images contradict the bend.
    """
    given = _fit(views, map_from_body, tracks, surface, settings, work)
    if not settings.scan.correct_poses or given.misfit.sigmas <= settings.scan.max_misfit:
        return None
    places, slack_m = [Place.of(each).load for each in tracks], 3 * given.misfit.median_m
    poses = adjust_to_surface(views.optics, places, map_from_body, surface, slack_m, work.progress)
    bent = _fit(views, poses, tracks, surface, settings, work)
    if bent.misfit.on_surface < settings.scan.min_on_surface:
        return None
    if (
        bent.misfit.median_m > _GAIN * given.misfit.median_m
        or bent.reprojection_cost > _COST_SLACK * given.reprojection_cost
    ):
        _log.warning(
            f"the landmarks lie {100 * given.misfit.median_m:.1f} cm from the scan, but the images "
            "do not bear out its shape, so the given poses are kept. Is the scan distorted?"
        )
        return None
    return poses


def adjust_to_scan(
    surface: Surface,
    views: ViewSet,
    start: Array,
    places: Sequence[Place],
    settings: MappingSettings,
    work: Workshop,
) -> AdjustedPoses:
    """The last adjustment of poses close to the scan. `with_scan_error` gives their error."""
    loaders = [place.load for place in places]
    poses = adjust_to_surface(views.optics, loaders, start, surface, 0.0, silent)
    return AdjustedPoses(poses, 0.0, 0.0, poses)


def with_scan_error(
    structure: VisualStructure, surface: Surface, moved_m: float | None, settings: Settings
) -> VisualStructure:
    """The structure with the error that the scan shows it to have.

    If it was bent, by a sigma of `moved_m`, that is the landmarks' scatter about the scan. But
    along a corridor nothing was corrected, and as much drift may be left as was found across it.
    """
    points, covariances = structure.landmark_points, structure.landmark_covariances
    misfit = surface.misfit(points, covariances, settings.scan.on_surface_m)
    if moved_m is not None:
        sigma_m = scatter_about(surface, points, covariances)
        normals = surface.mixture.normals[surface.nearest(points).components]
        if np.linalg.eigvalsh(normals.T @ normals / len(normals))[0] < _LEAST_FACING:
            sigma_m = max(sigma_m, moved_m)
        sigma_rad = sigma_m / float(np.median(structure.keyframe_depths_m))
        return replace(structure, position_sigma_m=sigma_m, rotation_sigma_rad=sigma_rad)
    if misfit.on_surface < settings.scan.min_on_surface / 2:  # the scan is in another frame
        return structure
    return replace(structure, position_sigma_m=max(structure.position_sigma_m, misfit.excess_m))


def report_correction(given: Array, corrected: Array) -> float:
    """Say how far poses (F, 4, 4) moved, and return the sigma of that along each axis."""
    moves_cm = 100 * np.linalg.norm(corrected[:, :3, 3] - given[:, :3, 3], axis=1)
    _log.warning(
        f"the given poses did not fit the scan, so the map was bent onto it: keyframes moved by "
        f"{moves_cm.mean():.1f} cm on average and {moves_cm.max():.1f} cm at most. "
        "--set scan.correct_poses=false keeps the poses"
    )
    return float(np.sqrt(np.mean(moves_cm**2) / 3) / 100)


def _fit(
    views: ViewSet,
    poses: Array,
    tracks: Sequence[Stored[LandmarkTracks]],
    surface: Surface,
    settings: Settings,
    work: Workshop,
) -> _Fit:
    steps = [(views.optics, poses, Place.of(each)) for each in tracks]
    refitted = [each.load() for each in work.each("Comparing with the scan", _refit, steps)]
    points = np.concatenate([each.points for each in refitted])
    covariances = [each.part("landmarks").part("covariances").load() for each in tracks]
    misfit = surface.misfit(points, np.concatenate(covariances), settings.scan.on_surface_m)
    return _Fit(sum(each.reprojection_cost for each in refitted), misfit)


def _refit(optics: Optics, poses: Array, place: Place) -> _Refitted:
    points, observations = place.load()
    fitted = refine_points(Bundle(optics, observations), poses, points, 5)
    return _Refitted(fitted.points, float(np.log1p(fitted.chi2 / CAUCHY_CHI2).sum()))
