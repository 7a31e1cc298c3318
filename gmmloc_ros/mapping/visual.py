"""Building the visual structure from posed images."""

from collections.abc import Iterable
from concurrent.futures import Executor, ThreadPoolExecutor
from dataclasses import replace

import numpy as np

from gmmloc_ros.arrays import Array
from gmmloc_ros.config import Settings
from gmmloc_ros.config.mapping import MappingSettings
from gmmloc_ros.errors import MapError
from gmmloc_ros.estimation.bundle import Bundle, refine_points
from gmmloc_ros.features.base import Describer
from gmmloc_ros.mapping.adjustment import AdjustedPoses, adjust_to_given
from gmmloc_ros.mapping.assembly import assemble
from gmmloc_ros.mapping.landmarks import LandmarkTracks, Triangulator
from gmmloc_ros.mapping.offset import PoseOffset
from gmmloc_ros.mapping.pairing import ViewMatches, descriptor_tracks, match_neighbours
from gmmloc_ros.mapping.posed import PosedFrame
from gmmloc_ros.mapping.views import ViewSet, describe_views, select_keyframes
from gmmloc_ros.maps.structure import VisualStructure
from gmmloc_ros.progress import Progress, silent
from gmmloc_ros.threads import usable_cores

_LEAST_LANDMARKS = 30
_VOCABULARY_SAMPLES = 100_000
_OFFSET_ROUNDS = 6  # each lets more of the matches agree with the poses


def build_structure(
    frames: Iterable[PosedFrame],
    describer: Describer,
    settings: Settings,
    progress: Progress = silent,
    offset: PoseOffset | None = None,
) -> VisualStructure:
    """Choose keyframes, match, triangulate, adjust while held to the poses, and filter.

    If the poses come from another sensor, their `offset` is fitted and taken out.
    """
    with worker_pool(settings) as pool:
        views, held, triangulator = prepare(frames, describer, settings, pool, progress, offset)
        held, tracks = finish(
            views, held, triangulator.triangulate(pool, progress), settings.mapping, progress
        )
    if len(tracks.anchors) < _LEAST_LANDMARKS:
        raise MapError(_too_few(len(tracks.anchors)))
    stride = max(sum(len(view.bearings) for view in views.all) // _VOCABULARY_SAMPLES, 1)
    samples = np.concatenate([view.features.descriptors[::stride] for view in views.all])
    vocabulary = describer.retrieval.fit_vocabulary(samples)
    return assemble(views, held, tracks, describer.retrieval, vocabulary, settings.mapping)


def worker_pool(settings: Settings) -> Executor:
    return ThreadPoolExecutor(settings.threads or usable_cores())


def prepare(
    frames: Iterable[PosedFrame],
    describer: Describer,
    settings: Settings,
    pool: Executor,
    progress: Progress,
    offset: PoseOffset | None = None,
) -> tuple[ViewSet, AdjustedPoses, Triangulator]:
    """Make the poses agree with descriptor matches, closely enough for patches to be aligned."""
    config, extractor = settings.mapping, describer.extractor
    views = describe_views(select_keyframes(frames, config), extractor, pool, progress)
    partners = match_neighbours(views, extractor.min_similarity, config.pairs, pool, progress)
    progress("Adjusting poses", 0, 0)
    held = _held_to_matches(views, partners, config)
    if offset is not None:
        for _ in range(_OFFSET_ROUNDS):
            if not offset.refit(views.stamps_ns, held.loose):
                break
            views = ViewSet(views.all, offset.corrected(views.stamps_ns))
            held = _held_to_matches(views, partners, config)
        offset.report()
    return views, held, Triangulator(views, partners, held.map_from_body, settings)


def _held_to_matches(
    views: ViewSet, partners: list[ViewMatches], settings: MappingSettings
) -> AdjustedPoses:
    points, observations = descriptor_tracks(views, partners, settings)
    if len(points) < _LEAST_LANDMARKS:
        raise MapError(_too_few(len(points)))
    return adjust_to_given(views, views.given_poses, points, observations, settings)


def finish(
    views: ViewSet,
    held: AdjustedPoses,
    tracks: LandmarkTracks,
    settings: MappingSettings,
    progress: Progress,
) -> tuple[AdjustedPoses, LandmarkTracks]:
    """The last adjustment, the filter, and each landmark's covariance."""
    progress("Adjusting the map", 0, 0)
    tracks = tracks.keep(_well_observed(views, held, tracks, settings))
    if not len(tracks.anchors):
        return held, tracks
    points, observations = tracks.landmarks.points, tracks.observations
    held = adjust_to_given(views, held.map_from_body, points, observations, settings)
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
    return held, replace(tracks, landmarks=landmarks)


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
