"""Triangulating landmarks: a corner's patch, found again in every keyframe that faces it.

Descriptors only propose a depth. The observations come from patch alignment, so all of them mean
the same spot of the surface, and the very one that the tracker will measure.
"""

from concurrent.futures import Executor
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from gmmloc_ros.arrays import Array
from gmmloc_ros.config import Settings
from gmmloc_ros.estimation.bundle import Bundle, refine_points
from gmmloc_ros.estimation.measuring import Landmarks, Search
from gmmloc_ros.estimation.reprojection import Observations, isotropic
from gmmloc_ros.estimation.visibility import rank_keyframes
from gmmloc_ros.mapping.normals import fit_normals
from gmmloc_ros.mapping.pairing import ViewMatches, measure_ranges
from gmmloc_ros.mapping.views import ViewSet
from gmmloc_ros.progress import Progress

SAME_CORNER_PX = 2.5
_SAME_VIEW_RAD, _SAME_VIEW_LOG_RANGE = 0.35, 0.3  # from further apart, a corner gets a new patch
_LINKING_MATCHES, _LINKS = 10, 3
_FIRST_TARGETS = 6  # these sharpen the depth before wider baselines rely on it


@dataclass(frozen=True)
class LandmarkTracks:
    """Landmarks, the views `anchors` (L,) that they were cut from, and what observes them.

    `views` (O,) is each observation's image. `tries` (L,) counts the images searched for a
    landmark, and `scores` (L,) sums the correlations where it was found.
    """

    landmarks: Landmarks
    anchors: Array
    tries: Array
    scores: Array
    observations: Observations
    views: Array

    @property
    def counts(self) -> Array:
        return np.bincount(self.observations.points, minlength=len(self.anchors))

    def with_points(self, points: Array) -> "LandmarkTracks":
        return replace(self, landmarks=self.landmarks._replace(points=points))

    def keep_observations(self, kept: Array) -> "LandmarkTracks":
        return replace(self, observations=self.observations.take(kept), views=self.views[kept])

    def keep(self, kept: Array) -> "LandmarkTracks":
        """Only the landmarks that a mask (L,) marks."""
        rest = self.keep_observations(kept[self.observations.points])
        renumbered = (np.cumsum(kept) - 1)[rest.observations.points]
        return LandmarkTracks(
            landmarks=self.landmarks.take(kept),
            anchors=self.anchors[kept],
            tries=self.tries[kept],
            scores=self.scores[kept],
            observations=rest.observations._replace(points=renumbered),
            views=rest.views,
        )

    @classmethod
    def join(cls, parts: list["LandmarkTracks"]) -> "LandmarkTracks":
        offsets = np.cumsum([0] + [len(part.anchors) for part in parts[:-1]])
        observations = [
            part.observations._replace(points=part.observations.points + offset)
            for part, offset in zip(parts, offsets, strict=True)
        ]
        columns = zip(*(part.landmarks for part in parts), strict=True)
        return cls(
            Landmarks(*map(np.concatenate, columns)),
            np.concatenate([part.anchors for part in parts]),
            np.concatenate([part.tries for part in parts]),
            np.concatenate([part.scores for part in parts]),
            Observations.join(observations),
            np.concatenate([part.views for part in parts]),
        )


class Triangulator:
    """Makes the landmarks of `views`, whose frames stand at `map_from_body` (F, 4, 4)."""

    def __init__(
        self, views: ViewSet, partners: list[ViewMatches], map_from_body: Array, settings: Settings
    ) -> None:
        self._views, self._frames, self._settings = views, map_from_body, settings
        self._poses = views.map_from_cameras(map_from_body)
        self._ranges: list[Array] = []
        self._linked: list[set[int]] = [{row} for row in range(len(views))]
        for row, matches in enumerate(partners):
            ranges, agrees = measure_ranges(views, self._poses, row, matches, settings.mapping)
            self._ranges.append(ranges)
            for other in matches.views[agrees.sum(axis=0) >= _LINKING_MATCHES].tolist():
                self._linked[row].add(other)
                self._linked[other].add(row)
        known = [ranges[np.isfinite(ranges)] for ranges in self._ranges]
        self._depths = np.array([np.median(ranges) if len(ranges) else 3.0 for ranges in known])
        for ranges in self._ranges:
            ranges[settings.mapping.corners :] = np.nan
        self._corners = [KDTree(view.pixels) for view in views.all]

    def reserve(self, row: int, features: Array) -> None:
        """Make no landmarks from these features of a view."""
        self._ranges[row][features] = np.nan

    def run(self, pool: Executor, progress: Progress) -> LandmarkTracks:
        """The sharpest images go first. Once all points are known, their slant is fitted."""
        parts = []
        order = np.argsort([-view.sharpness for view in self._views.all], kind="stable")
        for done, row in enumerate(order):
            parts.append(self._triangulate_view(row))
            progress("Triangulating", done + 1, len(order))
        points = np.concatenate([part.landmarks.points for part in parts])
        ends = np.cumsum([len(part.anchors) for part in parts])
        normals = np.split(fit_normals(points), ends[:-1])
        slanted = []
        for part in pool.map(self._apply_normals, order, parts, normals):
            slanted.append(part)
            progress("Aligning patches", len(slanted), len(order))
        parts.clear()
        return LandmarkTracks.join(slanted)

    def _triangulate_view(self, row: int) -> LandmarkTracks:
        view, free = self._views.all[row], np.isfinite(self._ranges[row])
        pixels, ranges = view.pixels[free].astype(float), self._ranges[row][free]
        landmarks = Landmarks.cut(view.image.load(), view.camera, self._poses[row], pixels, ranges)
        targets = self._targets(row)
        tracks = self._observe(self._unobserved(row, landmarks), targets[:_FIRST_TARGETS])
        tracks = self._observe(tracks, targets[_FIRST_TARGETS:])
        tracks = tracks.keep(tracks.counts >= 2)
        self._claim(tracks, row)
        return tracks

    def _apply_normals(self, row: int, facing: LandmarkTracks, normals: Array) -> LandmarkTracks:
        """Align again with the fitted normals, and keep them where the patches agree better."""
        pose, landmarks = self._poses[row], facing.landmarks
        seen = (landmarks.points - pose[:3, 3]) @ pose[:3, :3]
        jacobians = self._views.all[row].camera.project_with_jacobians(seen)[1] @ pose[:3, :3].T
        landmarks = landmarks._replace(jacobians=np.nan_to_num(jacobians).astype(np.float32))
        start = self._unobserved(row, landmarks._replace(normals=normals))
        slanted = self._observe(start, self._targets(row))
        better = slanted.scores >= facing.scores - 0.002 * facing.counts
        return LandmarkTracks.join(
            [slanted.keep(better), replace(facing, landmarks=landmarks).keep(~better)]
        )

    def _targets(self, row: int) -> Array:
        """The best placed of the views that matches link to this one, so none behind a wall."""
        reached = {row}
        for _ in range(_LINKS):
            reached = reached.union(*(self._linked[other] for other in reached))
        others, count = np.array(sorted(reached - {row}), int), self._settings.mapping.views
        poses = self._poses
        return others[rank_keyframes(poses[others], self._depths[others], poses[row], count)]

    def _unobserved(self, row: int, landmarks: Landmarks) -> LandmarkTracks:
        """Landmarks that only their anchor observes."""
        count, view = len(landmarks.points), self._views.all[row]
        seen = (landmarks.points - self._poses[row, :3, 3]) @ self._poses[row, :3, :3]
        corners = self._corners[row].query(np.nan_to_num(view.camera.project(seen)))[1]
        pixels = view.pixels[corners].astype(float)
        whitening = isotropic(count, self._settings.alignment.floor_px)
        observations = self._views.observe(row, np.arange(count), pixels, whitening)
        rows = np.full(count, row)
        return LandmarkTracks(
            landmarks, rows, np.ones(count, int), np.zeros(count), observations, rows
        )

    def _observe(self, tracks: LandmarkTracks, targets: Array) -> LandmarkTracks:
        """Add observations from the views `targets`, and triangulate again."""
        parts, views = [tracks.observations], [tracks.views]
        tries, scores = tracks.tries.copy(), tracks.scores.copy()
        for target in targets:
            view = self._views.all[target]
            search = Search(
                view.load_pyramid(), view.camera, self._poses[target], self._settings.alignment
            )
            finds = search.find(tracks.landmarks, np.arange(len(tries)))
            tries[finds.missed] += 1
            tries[finds.rows] += 1
            scores[finds.rows] += finds.correlations - self._settings.alignment.min_correlation
            parts.append(self._views.observe(target, finds.rows, finds.pixels, finds.whitening))
            views.append(np.full(len(finds.rows), target))
        observations = Observations.join(parts)
        bundle = Bundle(self._views.optics, observations)
        fitted = refine_points(bundle, self._frames, tracks.landmarks.points, 4)
        tracks = LandmarkTracks(
            tracks.landmarks, tracks.anchors, tries, scores, observations, np.concatenate(views)
        ).with_points(fitted.points)
        close = fitted.squared_px < (2 * self._settings.mapping.max_error_px) ** 2
        return tracks.keep_observations(close)

    def _claim(self, tracks: LandmarkTracks, row: int) -> None:
        """Reserve the corners that these landmarks already stand for in similar views."""
        points = tracks.landmarks.points[tracks.observations.points]
        first, second = points - self._poses[row, :3, 3], points - self._poses[tracks.views, :3, 3]
        near, far = np.linalg.norm(first, axis=1), np.linalg.norm(second, axis=1)
        alike = np.einsum("ni,ni->n", first, second) > np.cos(_SAME_VIEW_RAD) * near * far
        alike &= abs(np.log(near / far)) < _SAME_VIEW_LOG_RANGE
        for target in np.unique(tracks.views):
            pixels = tracks.observations.pixels[alike & (tracks.views == target)]
            distances, corners = self._corners[target].query(pixels)
            self.reserve(target, corners[distances < SAME_CORNER_PX])
