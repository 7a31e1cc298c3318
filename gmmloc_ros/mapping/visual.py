"""Building the visual structure from posed images."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gmmloc_ros.arrays import Array
from gmmloc_ros.config import Settings
from gmmloc_ros.config.mapping import MappingSettings
from gmmloc_ros.errors import MapError
from gmmloc_ros.estimation.bundle import Bundle, refine_points
from gmmloc_ros.features.base import Describer
from gmmloc_ros.mapping.assembly import assemble
from gmmloc_ros.mapping.landmarks.patches import Scene, finish_place
from gmmloc_ros.mapping.landmarks.tracks import LandmarkTracks, Place, count_points
from gmmloc_ros.mapping.landmarks.triangulation import Triangulator
from gmmloc_ros.mapping.pairing import Matches, descriptor_tracks
from gmmloc_ros.mapping.posed import PosedFrame
from gmmloc_ros.mapping.poses.adjustment import (
    AdjustedPoses,
    Adjustment,
    adjust_to_given,
    release_from_given,
)
from gmmloc_ros.mapping.poses.consistency import check_poses
from gmmloc_ros.mapping.poses.correction import (
    adjust_to_scan,
    corrected_poses,
    report_correction,
    with_scan_error,
)
from gmmloc_ros.mapping.poses.drift import measure_drift, report_drift
from gmmloc_ros.mapping.poses.offset import PoseOffset
from gmmloc_ros.mapping.scan.surface import Surface
from gmmloc_ros.mapping.views import ViewSet, describe_views, select_keyframes
from gmmloc_ros.mapping.work.spool import Stored
from gmmloc_ros.mapping.work.workshop import Workshop
from gmmloc_ros.maps.structure import VisualStructure
from gmmloc_ros.progress import Progress, silent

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
    folder: Path | None = None,
) -> VisualStructure:
    """Choose keyframes, match, triangulate, adjust while held to the poses, and filter.

    If the poses come from another sensor, their `offset` is fitted and taken out. A `scan` in
    their frame checks them, and corrects them if they drift. A first guess does not hold them.
    The work is kept in `folder`, and what is there already is not done again.
    """
    config = settings.mapping
    hold: Adjustment = release_from_given if is_first_guess else adjust_to_given
    with Workshop(settings, progress, folder) as work:
        views, matches = describe_and_match(frames, describer, config, work)
        held = hold_to_matches(views, matches, config, work)
        if offset is not None:
            views, held = _without_offset(views, matches, held, offset, scan, settings, work)
        check_poses(views, matches, held.map_from_body, config)
        tracks = Triangulator(Scene(views, held.map_from_body, settings), matches, work).run()
        held, tracks = finish(views, held, tracks, hold, settings, work)
        places = list(map(Place.of, tracks))
        if (count := count_points(places)) < _LEAST_LANDMARKS:
            raise MapError(_too_few(count))
        given, moved_m = held.map_from_body, None
        bent = corrected_poses(views, given, tracks, scan, settings, work) if scan else None
        if scan is not None and bent is not None:
            # Anew, since the drift kept two passes by one place from sharing their landmarks.
            tracks = Triangulator(Scene(views, bent, settings), matches, work).run()
            held, hold = replace(held, map_from_body=bent), partial(adjust_to_scan, scan)
            held, tracks = finish(views, held, tracks, hold, settings, work)
            moved_m = report_correction(given, held.map_from_body)
        elif offset is not None:
            drift_m = measure_drift(views, given, places, work)
            held = replace(held, position_sigma_m=max(held.position_sigma_m, drift_m))
            report_drift(drift_m)
        structure = assemble(views, held, (place.load() for place in tracks), config, work)
    return structure if scan is None else with_scan_error(structure, scan, moved_m, settings)


def describe_and_match(
    frames: Iterable[PosedFrame],
    describer: Describer,
    settings: MappingSettings,
    work: Workshop,
    vocabulary: Array | None = None,
) -> tuple[ViewSet, Matches]:
    views = describe_views(select_keyframes(frames, settings), describer, vocabulary, work)
    return views, Matches(views, describer.extractor.min_similarity, settings.pairs, work)


def hold_to_matches(
    views: ViewSet, matches: Matches, settings: MappingSettings, work: Workshop
) -> AdjustedPoses:
    """Make the poses agree with descriptor matches, closely enough for patches to be aligned."""
    places = descriptor_tracks(views, matches, settings, work)
    if (count := count_points(places)) < _LEAST_LANDMARKS:
        check_poses(views, matches, views.given_poses, settings)
        raise MapError(_too_few(count))
    return adjust_to_given(views, views.given_poses, places, settings, work)


def _without_offset(
    views: ViewSet,
    matches: Matches,
    held: AdjustedPoses,
    offset: PoseOffset,
    scan: Surface | None,
    settings: Settings,
    work: Workshop,
) -> tuple[ViewSet, AdjustedPoses]:
    """A wrong lens can pose as an offset, so both the matches and the scan must bear one out."""
    new_views, new_held = views, held
    for _ in range(_OFFSET_ROUNDS):
        if not offset.refit(views.stamps_ns, new_held.loose):
            break
        new_views = views.with_poses(offset.corrected(views.stamps_ns))
        new_held = hold_to_matches(new_views, matches, settings.mapping, work)
    if new_views is views:
        return views, held
    before = _evidence(views, matches, held, scan, settings, work)
    after = _evidence(new_views, matches, new_held, scan, settings, work)
    if after.inliers <= before.inliers or after.on_scan < before.on_scan - _SCAN_SHARE_NOISE:
        offset.discard()
        return views, held
    offset.report()
    return new_views, new_held


def _evidence(
    views: ViewSet,
    matches: Matches,
    held: AdjustedPoses,
    scan: Surface | None,
    settings: Settings,
    work: Workshop,
) -> _Evidence:
    inliers, refined = 0, []
    for place in descriptor_tracks(views, matches, settings.mapping, work):
        points, observations = place.load()
        fitted = refine_points(Bundle(views.optics, observations), held.map_from_body, points)
        inliers += int((fitted.squared_px < settings.mapping.max_error_px**2).sum())
        refined.append(fitted.points)
    if scan is None:
        return _Evidence(inliers, 0.0)
    distances = scan.nearest(np.concatenate(refined)).distances
    return _Evidence(inliers, float(np.mean(distances < settings.scan.on_surface_m)))


def finish(
    views: ViewSet,
    held: AdjustedPoses,
    tracks: Sequence[Stored[LandmarkTracks]],
    adjustment: Adjustment,
    settings: Settings,
    work: Workshop,
) -> tuple[AdjustedPoses, list[Stored[LandmarkTracks]]]:
    """The last adjustment, the filter, and each landmark's covariance."""
    places = list(map(Place.of, tracks))
    if count_points(places):
        held = adjustment(views, held.map_from_body, places, settings.mapping, work)
    scene = Scene(views, held.map_from_body, settings)
    return held, work.each("Finishing landmarks", finish_place, [(scene, each) for each in tracks])


def _too_few(count: int) -> str:
    return (
        f"only {count} landmarks could be triangulated: the images and poses disagree (check the "
        "calibration and the poses' frame and stamps), or the camera hardly moves or sees nothing"
    )
