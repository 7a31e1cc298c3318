"""Triangulating landmarks: a corner's patch, found again in every keyframe that faces it.

Descriptors only propose a depth. The observations come from patch alignment, so all of them mean
the same spot of the surface, and the very one that the tracker will measure.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gmmloc_ros.arrays import Array, compiled
from gmmloc_ros.config import Settings
from gmmloc_ros.estimation.bundle import Bundle, refine_points
from gmmloc_ros.estimation.measuring import Landmarks, Search
from gmmloc_ros.estimation.reprojection import Observations, isotropic
from gmmloc_ros.mapping.landmarks.tracks import LandmarkTracks
from gmmloc_ros.mapping.views import ViewSet
from gmmloc_ros.mapping.work.spool import Stored, digest

SAME_CORNER_PX = 2.5
_SAME_VIEW_RAD, _SAME_VIEW_LOG_RANGE = 0.35, 0.3  # from further apart, a corner gets a new patch
_FIRST_TARGETS = 6  # these sharpen the depth before wider baselines rely on it


@dataclass(frozen=True)
class Scene:
    """The `views`, whose frames stand at `map_from_body` (F, 4, 4)."""

    views: ViewSet
    map_from_body: Array
    settings: Settings

    @cached_property
    def key(self) -> str:
        return digest(self.views, self.map_from_body, self.settings)

    @cached_property
    def map_from_cameras(self) -> Array:
        return self.views.map_from_cameras(self.map_from_body)


class Triangulated(NamedTuple):
    """One view's landmarks, and the corners (N, 2) that they stand for, as view and feature."""

    tracks: LandmarkTracks
    claims: Array


def triangulate_view(scene: Scene, row: int, ranges_m: Array, targets: Array) -> Triangulated:
    """Make a landmark of each of the view's first features that has a range (N,), not NaN."""
    view, free = scene.views.all[row], np.flatnonzero(np.isfinite(ranges_m))
    image, pixels = view.pyramid.part("full").load(), view.pixels[free].astype(float)
    pose = scene.map_from_cameras[row]
    landmarks = Landmarks.cut(image, view.camera, pose, pixels, ranges_m[free])
    tracks = _observe(scene, _unobserved(scene, row, landmarks, pixels), targets[:_FIRST_TARGETS])
    tracks = _observe(scene, tracks, targets[_FIRST_TARGETS:])
    tracks = tracks.keep(tracks.counts >= 2)
    return Triangulated(tracks, _claims(scene, tracks, row))


def slant_place(
    scene: Scene, views: list[tuple[int, Stored[LandmarkTracks], Array, Array]]
) -> LandmarkTracks:
    """The well-observed landmarks of some views, each given as row, tracks, normals and targets."""
    slanted = [_slanted(scene, row, tracks.load(), *rest) for row, tracks, *rest in views]
    joined = LandmarkTracks.join(slanted)
    return joined.keep(_well_observed(scene, joined))


def finish_place(scene: Scene, place: Stored[LandmarkTracks]) -> LandmarkTracks:
    """The landmarks that fit the final poses, with their covariances."""
    tracks, optics, poses = place.load(), scene.views.optics, scene.map_from_body
    settings = scene.settings.mapping
    fitted = refine_points(Bundle(optics, tracks.observations), poses, tracks.landmarks.points)
    close = fitted.squared_px < settings.max_error_px**2
    tracks = tracks.with_points(fitted.points).keep_observations(close)
    tracks = tracks.keep(_well_observed(scene, tracks))
    fitted = refine_points(Bundle(optics, tracks.observations), poses, tracks.landmarks.points, 2)
    # A landmark's own residuals say how well it fits, steadied by two imagined ordinary ones.
    chi2 = np.bincount(tracks.observations.points, np.minimum(fitted.chi2, 25), len(tracks.anchors))
    noise = (chi2 + 4) / (2 * tracks.counts + 1)
    covariances = np.linalg.inv(fitted.information + 1e-3 * np.eye(3)) * noise[:, None, None]
    landmarks = tracks.landmarks._replace(
        points=fitted.points, covariances=covariances.astype(np.float32)
    )
    origins = scene.map_from_cameras[tracks.anchors, :3, 3]
    limits_m = settings.max_depth_sigma * np.linalg.norm(fitted.points - origins, axis=1)
    is_sure = np.einsum("nii->n", covariances) < limits_m**2
    return replace(tracks, landmarks=landmarks).keep(is_sure)


def _slanted(
    scene: Scene, row: int, facing: LandmarkTracks, normals: Array, targets: Array
) -> LandmarkTracks:
    """Align again with the fitted normals, and keep them where the patches agree better."""
    view, pose, landmarks = scene.views.all[row], scene.map_from_cameras[row], facing.landmarks
    seen = (landmarks.points - pose[:3, 3]) @ pose[:3, :3]
    projected, jacobians = view.camera.project_with_jacobians(seen)[:2]
    jacobians = np.nan_to_num(jacobians @ pose[:3, :3].T).astype(np.float32)
    landmarks = landmarks._replace(jacobians=jacobians)
    pixels = view.pixels[nearest_pixels(view.pixels, np.nan_to_num(projected))[1]].astype(float)
    start = _unobserved(scene, row, landmarks._replace(normals=normals), pixels)
    slanted = _observe(scene, start, targets)
    better = slanted.scores >= facing.scores - 0.002 * facing.counts
    return LandmarkTracks.join(
        [slanted.keep(better), replace(facing, landmarks=landmarks).keep(~better)]
    )


def _unobserved(scene: Scene, row: int, landmarks: Landmarks, pixels: Array) -> LandmarkTracks:
    """Landmarks that only their anchor observes, at its corners `pixels` (L, 2)."""
    count = len(pixels)
    whitening = isotropic(count, scene.settings.alignment.floor_px)
    observations = scene.views.observe(row, np.arange(count), pixels, whitening)
    rows = np.full(count, row)
    return LandmarkTracks(landmarks, rows, np.ones(count, int), np.zeros(count), observations, rows)


def _observe(scene: Scene, tracks: LandmarkTracks, targets: Array) -> LandmarkTracks:
    """Add observations from the views `targets`, and triangulate again."""
    if not len(tracks.anchors):
        return tracks
    alignment, parts, views = scene.settings.alignment, [tracks.observations], [tracks.views]
    tries, scores = tracks.tries.copy(), tracks.scores.copy()
    for target in targets:
        view = scene.views.all[target]
        search = Search(view.load_pyramid(), view.camera, scene.map_from_cameras[target], alignment)
        finds = search.find(tracks.landmarks, np.arange(len(tries)))
        tries[finds.missed] += 1
        tries[finds.rows] += 1
        scores[finds.rows] += finds.correlations - alignment.min_correlation
        parts.append(scene.views.observe(target, finds.rows, finds.pixels, finds.whitening))
        views.append(np.full(len(finds.rows), target))
    observations = Observations.join(parts)
    bundle = Bundle(scene.views.optics, observations)
    fitted = refine_points(bundle, scene.map_from_body, tracks.landmarks.points, 4)
    tracks = LandmarkTracks(
        tracks.landmarks, tracks.anchors, tries, scores, observations, np.concatenate(views)
    ).with_points(fitted.points)
    close = fitted.squared_px < (2 * scene.settings.mapping.max_error_px) ** 2
    return tracks.keep_observations(close)


def _claims(scene: Scene, tracks: LandmarkTracks, row: int) -> Array:
    """The corners of similar views that these landmarks already stand for."""
    points, poses = tracks.landmarks.points[tracks.observations.points], scene.map_from_cameras
    first, second = points - poses[row, :3, 3], points - poses[tracks.views, :3, 3]
    near, far = np.linalg.norm(first, axis=1), np.linalg.norm(second, axis=1)
    alike = np.einsum("ni,ni->n", first, second) > np.cos(_SAME_VIEW_RAD) * near * far
    alike &= abs(np.log(near / far)) < _SAME_VIEW_LOG_RANGE
    claims = [np.empty((0, 2), np.int64)]
    for target in np.unique(tracks.views[alike]):
        pixels = tracks.observations.pixels[alike & (tracks.views == target)]
        corners = scene.views.all[target].pixels[: scene.settings.mapping.corners]
        distances, features = nearest_pixels(corners, pixels)
        features = features[distances < SAME_CORNER_PX]
        claims.append(np.column_stack([np.full(len(features), target), features]))
    return np.concatenate(claims)


def _well_observed(scene: Scene, tracks: LandmarkTracks) -> Array:
    """The landmarks (L,) that their anchor and enough others see, from far enough apart."""
    origins, settings = scene.map_from_cameras[:, :3, 3], scene.settings.mapping
    rows, points = tracks.observations.points, tracks.landmarks.points
    first, other = (points - origins[tracks.anchors])[rows], points[rows] - origins[tracks.views]
    lengths = np.linalg.norm(first, axis=1) * np.linalg.norm(other, axis=1)
    widest_cosine = np.cos(np.radians(settings.min_parallax_deg))
    wide = np.einsum("ni,ni->n", first, other) < lengths * widest_cosine
    anchored = np.bincount(rows, tracks.views == tracks.anchors[rows], len(points)) > 0
    needed = np.ceil(tracks.tries / 3).clip(2, settings.min_observations)
    return anchored & (np.bincount(rows, wide, len(points)) > 0) & (tracks.counts >= needed)


def nearest_pixels(among: Array, pixels: Array) -> tuple[Array, Array]:
    """For each of the pixels (N, 2), the distance and the row of the nearest `among` (M, 2)."""
    order = np.argsort(among[:, 0], kind="stable")
    return _nearest_by_column(among[order].astype(float), order, np.array(pixels, float, order="C"))


@compiled
def _nearest_by_column(among: Array, rows: Array, pixels: Array) -> tuple[Array, Array]:
    """`among` is sorted by column, so the search stops where that alone is too far."""
    squares, nearest = np.full(len(pixels), np.inf), np.zeros(len(pixels), np.int64)
    for n in range(len(pixels)):
        start = np.searchsorted(among[:, 0], pixels[n, 0])
        for first, end, step in ((start, len(among), 1), (start - 1, -1, -1)):
            for m in range(first, end, step):
                du, dv = among[m, 0] - pixels[n, 0], among[m, 1] - pixels[n, 1]
                if du * du >= squares[n]:
                    break
                if du * du + dv * dv < squares[n]:
                    squares[n], nearest[n] = du * du + dv * dv, rows[m]
    return np.sqrt(squares), nearest
