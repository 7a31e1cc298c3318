"""Learning from another flight: new landmarks, new appearances of old ones, and which are gone."""

import logging
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

from gmmloc_ros.arrays import Array
from gmmloc_ros.config import Settings
from gmmloc_ros.config.mapping import MappingSettings
from gmmloc_ros.estimation.bundle import Bundle, refine_points
from gmmloc_ros.estimation.reprojection import Observations, isotropic
from gmmloc_ros.features.base import Describer
from gmmloc_ros.mapping.assembly import assemble
from gmmloc_ros.mapping.editing import join_structures, owners, select_rows
from gmmloc_ros.mapping.landmarks.patches import Scene
from gmmloc_ros.mapping.landmarks.tracks import LandmarkTracks
from gmmloc_ros.mapping.landmarks.triangulation import Triangulator
from gmmloc_ros.mapping.posed import PosedFrame
from gmmloc_ros.mapping.poses.adjustment import AdjustedPoses, adjust_to_given
from gmmloc_ros.mapping.revisit import Revisit, revisit
from gmmloc_ros.mapping.scan.surface import Surface
from gmmloc_ros.mapping.views import ViewSet
from gmmloc_ros.mapping.visual import (
    build_structure,
    describe_and_match,
    finish,
    hold_to_matches,
)
from gmmloc_ros.mapping.work.workshop import Workshop
from gmmloc_ros.maps.mixture import Mixture
from gmmloc_ros.maps.structure import VisualStructure
from gmmloc_ros.progress import Progress, silent

_log = logging.getLogger(__name__)
_LEAST_LANDMARKS = 25  # for an image to be worth a keyframe, or to bear witness against others
_WELL_RECOGNIZED = 80  # matches, which leave enough for the images around it too
_WITNESSES = 4
_APART_M = 1e3  # keeps the landmarks of different keyframes from being neighbours
_LEAST_MISSES = 2  # images of one flight


def first_structure(
    mixture: Mixture,
    frames: Iterable[PosedFrame],
    describer: Describer,
    settings: Settings,
    progress: Progress = silent,
    folder: Path | None = None,
) -> VisualStructure:
    """That of a map which had only its scan, from frames that were localized against it."""
    sigmas_m: dict[int, float] = {}
    noted = _noting(frames, sigmas_m)
    built = build_structure(
        noted, describer, settings, progress, scan=Surface(mixture), folder=folder
    )
    variances = [sigmas_m[stamp] ** 2 for stamp in built.keyframe_stamps_ns.tolist()]
    sigma_m = max(built.position_sigma_m, float(np.sqrt(np.mean(variances))))
    return replace(built, position_sigma_m=sigma_m)


def extend_structure(
    old: VisualStructure,
    frames: Iterable[PosedFrame],
    describer: Describer,
    settings: Settings,
    progress: Progress = silent,
    folder: Path | None = None,
) -> VisualStructure:
    """No old landmark or keyframe moves. A flight that the map knows already adds nothing."""
    sigmas_m: dict[int, float] = {}
    with Workshop(settings, progress, folder) as work:
        noted, config = _noting(frames, sigmas_m), settings.mapping
        views, matches = describe_and_match(noted, describer, config, work, old.vocabulary)
        held = hold_to_matches(views, matches, config, work)
        triangulator = Triangulator(Scene(views, held.map_from_body, settings), matches, work)
        revisits = _revisit_all(old, views, describer.extractor.min_similarity, settings, work)
        for row, seen in enumerate(revisits):
            triangulator.reserve(row, seen.covered)
        held, places = finish(views, held, triangulator.run(), adjust_to_given, settings, work)
        tracks = LandmarkTracks.join([place.load() for place in places])
        view_sigmas_m = np.array([sigmas_m[view.stamp_ns] for view in views.all])
        tracks = _with_pose_errors(tracks, view_sigmas_m)
        return _without_retired(_grown(old, views, held, tracks, revisits, config, work), config)


def _revisit_all(
    old: VisualStructure, views: ViewSet, min_similarity: float, settings: Settings, work: Workshop
) -> list[Revisit]:
    def look(row: int) -> Revisit:
        retrieved = np.argsort(-(old.keyframe_descriptors @ views.global_descriptors[row]))
        pose = views.given_map_from_cameras[row]
        return revisit(old, views.all[row], pose, retrieved, min_similarity, settings)

    revisits = work.pool.map(look, range(len(views)))
    return work.collect("Looking for old landmarks", revisits, len(views))


def _grown(
    old: VisualStructure,
    views: ViewSet,
    held: AdjustedPoses,
    tracks: LandmarkTracks,
    revisits: list[Revisit],
    settings: MappingSettings,
    work: Workshop,
) -> VisualStructure:
    """The old structure with its misses counted, and with the views that add something to it."""
    news = np.bincount(tracks.views, minlength=len(views))
    found, missed = _found_and_missed(len(old.landmark_points), revisits, news)
    grown = replace(old, landmark_misses=_count_misses(old, found, missed))
    wanted = np.array(list(map(_is_worth_a_keyframe, revisits, news)))
    if not wanted.any():
        _log.warning("the flight saw nothing that the map lacks")
        return grown
    tracks = tracks.keep_observations(wanted[tracks.views])
    tracks = tracks.keep(wanted[tracks.anchors] & (tracks.counts >= 2))
    tracks = _at_old_points(tracks, old, missed, views, held.map_from_body, settings)
    tracks = _also_observing_old(tracks, len(found), views, revisits, wanted)
    new = assemble(views, held, [tracks], settings, work, old.landmark_points)
    return join_structures(grown, new, settings.covisible_landmarks)


def _noting(frames: Iterable[PosedFrame], sigmas_m: dict[int, float]) -> Iterator[PosedFrame]:
    """The frames, with each one's sigma entered under its stamp as it passes."""
    for frame in frames:
        sigmas_m[frame.stamp_ns] = frame.sigma_m
        yield frame


def _is_worth_a_keyframe(seen: Revisit, news: int) -> bool:
    """If it shows new landmarks, or old ones that look so different that they are not matched."""
    describable = seen.at_landmarks + news
    is_unfamiliar = seen.recognized < min(_WELL_RECOGNIZED, describable / 2)
    return news >= _LEAST_LANDMARKS or (is_unfamiliar and describable >= _LEAST_LANDMARKS)


def _found_and_missed(count: int, revisits: list[Revisit], news: Array) -> tuple[Array, Array]:
    """Two masks (L,) of the old landmarks. A nearly blank image proves no absence."""
    found, images = np.zeros(count, bool), np.zeros(count, int)
    for seen, new in zip(revisits, news, strict=True):
        found[seen.found] = True
        images[seen.missed] += len(seen.found) + new >= _LEAST_LANDMARKS
    return found, ~found & (images >= _LEAST_MISSES)


def _count_misses(old: VisualStructure, found: Array, missed: Array) -> Array:
    """Each old landmark's count after this flight.

    A miss counts only if the landmarks cut beside it from the same image are missed too. Where
    they are found the surface is still there, and a faint patch was lost to darkness or blur.
    """
    misses = np.where(found, 0, old.landmark_misses.astype(int))
    places = np.column_stack([old.landmark_points, _APART_M * old.patch_keyframes])
    judged = np.flatnonzero(found | missed)
    if missed.any():
        ranks = np.arange(min(_WITNESSES + 1, len(judged))) + 1
        around = judged[KDTree(places[judged]).query(places[missed], ranks)[1]]
        misses[missed] += ~found[around].any(axis=1)
    return misses.clip(max=255).astype(np.uint8)


def _with_pose_errors(tracks: LandmarkTracks, sigmas_m: Array) -> LandmarkTracks:
    """A new landmark is no surer than the view (V,) that it was cut from."""
    added = sigmas_m[tracks.anchors, None, None] ** 2 * np.eye(3)
    covariances = (tracks.landmarks.covariances + added).astype(np.float32)
    return replace(tracks, landmarks=tracks.landmarks._replace(covariances=covariances))


def _at_old_points(
    tracks: LandmarkTracks,
    old: VisualStructure,
    missed: Array,
    views: ViewSet,
    map_from_body: Array,
    settings: MappingSettings,
) -> LandmarkTracks:
    """A new landmark whose observations all fit a `missed` (L,) one is its new appearance."""
    landmarks, candidates = tracks.landmarks, np.flatnonzero(missed)
    if not len(candidates) or not len(landmarks.points):
        return tracks
    rows = candidates[KDTree(old.landmark_points[candidates]).query(landmarks.points)[1]]
    bundle = Bundle(views.optics, tracks.observations)
    squared_px = refine_points(bundle, map_from_body, old.landmark_points[rows], 0).squared_px
    misfits = np.bincount(
        tracks.observations.points, squared_px > settings.max_error_px**2, len(rows)
    )
    same = misfits == 0
    points = np.where(same[:, None], old.landmark_points[rows], landmarks.points)
    shifts_px = np.einsum("nij,nj->ni", landmarks.jacobians, points - landmarks.points)
    centres = (landmarks.centres + shifts_px).astype(np.float32)
    return replace(tracks, landmarks=landmarks._replace(points=points, centres=centres))


def _also_observing_old(
    tracks: LandmarkTracks, old_count: int, views: ViewSet, revisits: list[Revisit], wanted: Array
) -> LandmarkTracks:
    """With the old landmarks that the `wanted` (V,) views show, numbered before the new ones."""
    parts = [tracks.observations._replace(points=tracks.observations.points + old_count)]
    rows = [tracks.views]
    for row in np.flatnonzero(wanted).tolist():
        found, pixels = revisits[row].found, revisits[row].pixels
        parts.append(views.observe(row, found, pixels, isotropic(len(found), 1.0)))
        rows.append(np.full(len(found), row))
    return replace(tracks, observations=Observations.join(parts), views=np.concatenate(rows))


def _without_retired(structure: VisualStructure, settings: MappingSettings) -> VisualStructure:
    """Without the landmarks that were missed too often, and the keyframes that this empties."""
    kept = structure.landmark_misses < settings.retire_after
    if kept.all():
        return structure
    before = np.diff(structure.keyframe_starts)
    observers = owners(structure.keyframe_starts)
    after = np.bincount(observers, kept[structure.observation_landmarks], len(before))
    keyframes = after >= np.minimum(before, settings.covisible_landmarks)
    keyframes[structure.patch_keyframes[kept]] = True
    _log.info(f"retired {(~kept).sum()} landmarks and {(~keyframes).sum()} keyframes")
    return select_rows(structure, keyframes, kept, settings.covisible_landmarks)
