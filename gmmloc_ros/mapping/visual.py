"""Building the visual structure from posed images."""

from collections.abc import Iterable
from concurrent.futures import Executor, ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from gmmloc_ros.arrays import Array
from gmmloc_ros.config import Settings
from gmmloc_ros.config.mapping import MappingSettings
from gmmloc_ros.errors import MapError
from gmmloc_ros.estimation.bundle import Bundle, refine_points
from gmmloc_ros.features.base import Describer
from gmmloc_ros.mapping.adjustment import (
    AdjustedPoses,
    Adjustment,
    adjust_to_given,
    release_from_given,
)
from gmmloc_ros.mapping.assembly import assemble
from gmmloc_ros.mapping.consistency import check_poses
from gmmloc_ros.mapping.correction import (
    adjust_to_scan,
    corrected_poses,
    report_correction,
    with_scan_error,
)
from gmmloc_ros.mapping.drift import measure_drift, report_drift
from gmmloc_ros.mapping.landmarks import LandmarkTracks, Triangulator
from gmmloc_ros.mapping.offset import PoseOffset
from gmmloc_ros.mapping.pairing import ViewMatches, descriptor_tracks, match_neighbours
from gmmloc_ros.mapping.posed import PosedFrame
from gmmloc_ros.mapping.scan.surface import Surface
from gmmloc_ros.mapping.views import ViewSet, describe_views, select_keyframes
from gmmloc_ros.maps.structure import VisualStructure
from gmmloc_ros.progress import Progress, silent
from gmmloc_ros.threads import usable_cores

_LEAST_LANDMARKS = 30
_OFFSET_ROUNDS = 6  # each lets more of the matches agree with the poses
_SCAN_SHARE_NOISE = 0.03


class _Evidence(NamedTuple):
    """For one set of poses: the matches that fit them, and the share of points on the scan."""

    inliers: int
    on_scan: float


def build_structure(
    frames: Iterable[PosedFrame],
    describer: Describer,
    settings: Settings,
    progress: Progress = silent,
    *,
    offset: PoseOffset | None = None,
    scan: Surface | None = None,
    is_first_guess: bool = False,
) -> VisualStructure:
    """Choose keyframes, match, triangulate, adjust while held to the poses, and filter.

    If the poses come from another sensor, their `offset` is fitted and taken out. A `scan` in
    their frame checks them, and corrects them if they drift. A first guess does not hold them.
    """
    config = settings.mapping
    hold: Adjustment = release_from_given if is_first_guess else adjust_to_given
    with worker_pool(settings) as pool:
        views, matches = describe_and_match(frames, describer, settings, pool, progress)
        held = hold_to_matches(views, matches, config)
        if offset is not None:
            views, held = _without_offset(views, matches, held, offset, scan, settings)
        check_poses(views, matches, held.map_from_body, config)
        tracks = Triangulator(views, matches, held.map_from_body, settings).run(pool, progress)
        held, tracks = finish(views, held, tracks, hold, config, progress)
        if len(tracks.anchors) < _LEAST_LANDMARKS:
            raise MapError(_too_few(len(tracks.anchors)))
        given, moved_m = held.map_from_body, None
        bent = corrected_poses(views, given, tracks, scan, settings, progress) if scan else None
        if scan is not None and bent is not None:
            # Anew, since the drift kept two passes by one place from sharing their landmarks.
            tracks = Triangulator(views, matches, bent, settings).run(pool, progress)
            held, hold = replace(held, map_from_body=bent), partial(adjust_to_scan, scan)
            held, tracks = finish(views, held, tracks, hold, config, progress)
            moved_m = report_correction(given, held.map_from_body)
        elif offset is not None:
            drift_m = measure_drift(views, given, tracks)
            held = replace(held, position_sigma_m=max(held.position_sigma_m, drift_m))
            report_drift(drift_m)
    structure = assemble(views, held, tracks, config)
    return structure if scan is None else with_scan_error(structure, scan, moved_m, settings)


def worker_pool(settings: Settings) -> Executor:
    return ThreadPoolExecutor(settings.threads or usable_cores())


def describe_and_match(
    frames: Iterable[PosedFrame],
    describer: Describer,
    settings: Settings,
    pool: Executor,
    progress: Progress,
    vocabulary: Array | None = None,
) -> tuple[ViewSet, list[ViewMatches]]:
    config, extractor = settings.mapping, describer.extractor
    views = describe_views(select_keyframes(frames, config), describer, vocabulary, pool, progress)
    matches = match_neighbours(views, extractor.min_similarity, config.pairs, pool, progress)
    progress("Adjusting poses", 0, 0)
    return views, matches


def hold_to_matches(
    views: ViewSet, matches: list[ViewMatches], settings: MappingSettings
) -> AdjustedPoses:
    """Make the poses agree with descriptor matches, closely enough for patches to be aligned."""
    points, observations = descriptor_tracks(views, matches, settings)
    if len(points) < _LEAST_LANDMARKS:
        check_poses(views, matches, views.given_poses, settings)
        raise MapError(_too_few(len(points)))
    return adjust_to_given(views, views.given_poses, points, observations, settings)


def _without_offset(
    views: ViewSet,
    matches: list[ViewMatches],
    held: AdjustedPoses,
    offset: PoseOffset,
    scan: Surface | None,
    settings: Settings,
) -> tuple[ViewSet, AdjustedPoses]:
    """A wrong lens can pose as an offset, so both the matches and the scan must bear one out."""
    new_views, new_held = views, held
    for _ in range(_OFFSET_ROUNDS):
        if not offset.refit(views.stamps_ns, new_held.loose):
            break
        new_views = views.with_poses(offset.corrected(views.stamps_ns))
        new_held = hold_to_matches(new_views, matches, settings.mapping)
    if new_views is views:
        return views, held
    before = _evidence(views, matches, held, scan, settings)
    after = _evidence(new_views, matches, new_held, scan, settings)
    if after.inliers <= before.inliers or after.on_scan < before.on_scan - _SCAN_SHARE_NOISE:
        offset.discard()
        return views, held
    offset.report()
    return new_views, new_held


def _evidence(
    views: ViewSet,
    matches: list[ViewMatches],
    held: AdjustedPoses,
    scan: Surface | None,
    settings: Settings,
) -> _Evidence:
    points, observations = descriptor_tracks(views, matches, settings.mapping)
    fitted = refine_points(Bundle(views.optics, observations), held.map_from_body, points)
    inliers = int((fitted.squared_px < settings.mapping.max_error_px**2).sum())
    if scan is None:
        return _Evidence(inliers, 0.0)
    distances = scan.nearest(fitted.points).distances
    return _Evidence(inliers, float(np.mean(distances < settings.scan.on_surface_m)))


def finish(
    views: ViewSet,
    held: AdjustedPoses,
    tracks: LandmarkTracks,
    adjustment: Adjustment,
    settings: MappingSettings,
    progress: Progress,
) -> tuple[AdjustedPoses, LandmarkTracks]:
    """The last adjustment, the filter, and each landmark's covariance."""
    progress("Adjusting the map", 0, 0)
    tracks = tracks.keep(_well_observed(views, held, tracks, settings))
    if not len(tracks.anchors):
        return held, tracks
    points, observations = tracks.landmarks.points, tracks.observations
    held = adjustment(views, held.map_from_body, points, observations, settings)
    fitted = refine_points(Bundle(views.optics, observations), held.map_from_body, points)
    close = fitted.squared_px < settings.max_error_px**2
    tracks = tracks.with_points(fitted.points).keep_observations(close)
    tracks = tracks.keep(_well_observed(views, held, tracks, settings))
    bundle = Bundle(views.optics, tracks.observations)
    fitted = refine_points(bundle, held.map_from_body, tracks.landmarks.points, 2)
    # A landmark's own residuals say how well it fits, steadied by two imagined ordinary ones.
    chi2 = np.bincount(tracks.observations.points, np.minimum(fitted.chi2, 25), len(tracks.anchors))
    noise = (chi2 + 4) / (2 * tracks.counts + 1)
    covariances = np.linalg.inv(fitted.information + 1e-3 * np.eye(3)) * noise[:, None, None]
    landmarks = tracks.landmarks._replace(
        points=fitted.points, covariances=covariances.astype(np.float32)
    )
    origins = views.map_from_cameras(held.map_from_body)[tracks.anchors, :3, 3]
    limits_m = settings.max_depth_sigma * np.linalg.norm(fitted.points - origins, axis=1)
    is_sure = np.einsum("nii->n", covariances) < limits_m**2
    return held, replace(tracks, landmarks=landmarks).keep(is_sure)


def _well_observed(
    views: ViewSet, held: AdjustedPoses, tracks: LandmarkTracks, settings: MappingSettings
) -> Array:
    """The landmarks (L,) that their anchor and enough others see, from far enough apart."""
    origins = views.map_from_cameras(held.map_from_body)[:, :3, 3]
    rows, points = tracks.observations.points, tracks.landmarks.points
    first, other = (points - origins[tracks.anchors])[rows], points[rows] - origins[tracks.views]
    lengths = np.linalg.norm(first, axis=1) * np.linalg.norm(other, axis=1)
    wide = np.einsum("ni,ni->n", first, other) < lengths * np.cos(
        np.radians(settings.min_parallax_deg)
    )
    anchored = np.bincount(rows, tracks.views == tracks.anchors[rows], len(points)) > 0
    needed = np.ceil(tracks.tries / 3).clip(2, settings.min_observations)
    return anchored & (np.bincount(rows, wide, len(points)) > 0) & (tracks.counts >= needed)


def _too_few(count: int) -> str:
    return (
        f"only {count} landmarks could be triangulated: the images and poses disagree (check the "
        "calibration and the poses' frame and stamps), or the camera hardly moves or sees nothing"
    )
