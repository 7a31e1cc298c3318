"""The order in which a map's landmarks are made, and the places into which they are grouped."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from gmmloc_ros.arrays import Array
from gmmloc_ros.estimation.visibility import rank_keyframes
from gmmloc_ros.mapping.landmarks.normals import fit_normals
from gmmloc_ros.mapping.landmarks.patches import Scene, Triangulated, slant_place, triangulate_view
from gmmloc_ros.mapping.landmarks.tracks import LandmarkTracks, in_places
from gmmloc_ros.mapping.pairing import Matches, measure_ranges
from gmmloc_ros.mapping.work.spool import Stored
from gmmloc_ros.mapping.work.workshop import Workshop

_LINKING_MATCHES, _LINKS = 10, 3
_USUAL_DEPTH_M = 3.0


class _Sounding(NamedTuple):
    """A view's ranges (N,) or NaN, their median, and the views (P,) whose matches confirm them."""

    ranges_m: Array
    depth_m: float
    linked: Array


class Triangulator:
    """Makes the landmarks of a scene."""

    def __init__(self, scene: Scene, matches: Matches, work: Workshop) -> None:
        self._scene, self._work = scene, work
        steps = [(scene, matches, row) for row in range(len(scene.views))]
        soundings = [each.load() for each in work.each("Measuring depths", _sound, steps)]
        self._ranges_m = [sounding.ranges_m for sounding in soundings]
        self._links = _link_graph([sounding.linked for sounding in soundings])
        self._targets = self._choose_targets(np.array([each.depth_m for each in soundings]))

    def reserve(self, row: int, features: Array) -> None:
        """Make no landmarks from the features of a view that a mask (N,) marks."""
        ranges_m = self._ranges_m[row]
        ranges_m[features[: len(ranges_m)]] = np.nan

    def run(self) -> list[Stored[LandmarkTracks]]:
        """The landmarks, place by place. Once all points are known, their slant is fitted."""
        facing = self._triangulate()
        points = [tracks.part("landmarks").part("points").load() for tracks in facing]
        ends = np.cumsum([len(each) for each in points])
        self._work.progress("Fitting normals", 0, 0)
        normals = self._work.spool.keep(_normals, np.concatenate(points), self._work).load()
        normals_of = np.split(normals, ends[:-1])
        # In this order, views that see the same things follow each other.
        places = map(np.sort, in_places(reverse_cuthill_mckee(self._links, symmetric_mode=True)))
        steps = [
            (self._scene, [(row, facing[row], normals_of[row], self._targets[row]) for row in rows])
            for rows in places
        ]
        return self._work.each("Aligning patches", slant_place, steps)

    def _triangulate(self) -> list[Stored[LandmarkTracks]]:
        """Each view's landmarks. They claim their corners in the views that come after it."""
        work, done = self._work, {}

        def triangulate(row: int) -> Stored[Triangulated]:
            arguments = self._scene, row, self._ranges_m[row], self._targets[row]
            return work.spool.keep(triangulate_view, *arguments)

        for wave in self._waves():
            for row, result in zip(wave, work.pool.map(triangulate, wave), strict=True):
                done[row] = result
                work.progress("Triangulating", len(done), len(self._targets))
            for row in wave:
                claims = done[row].part("claims").load()
                for view in np.unique(claims[:, 0]):
                    self._ranges_m[view][claims[claims[:, 0] == view, 1]] = np.nan
        return [done[row].part("tracks") for row in sorted(done)]

    def _waves(self) -> list[list[int]]:
        """Views that can be worked on at once. Each comes after the sharper ones that search it."""
        sharpness = np.array([view.sharpness for view in self._scene.views.all])
        earliest = np.zeros(len(sharpness), int)
        waves: list[list[int]] = []
        for row in np.argsort(-sharpness, kind="stable").tolist():
            wave, targets = earliest[row], self._targets[row]
            if wave == len(waves):
                waves.append([])
            waves[wave].append(row)
            earliest[targets] = np.maximum(earliest[targets], wave + 1)
        return waves

    def _choose_targets(self, depths_m: Array) -> list[Array]:
        """For each view, the best placed of those that matches link to it: none behind a wall."""
        poses, count = self._scene.map_from_cameras, self._scene.settings.mapping.views
        reached = self._links
        for _ in range(_LINKS - 1):
            reached = reached @ self._links
        reached.sort_indices()
        targets = []
        for row, others in enumerate(np.split(reached.indices, reached.indptr[1:-1])):
            others = others[others != row]
            ranked = rank_keyframes(poses[others], depths_m[others], poses[row], count)
            targets.append(others[ranked])
        return targets


def _sound(scene: Scene, matches: Matches, row: int) -> _Sounding:
    partners, settings = matches.of(row), scene.settings.mapping
    ranges_m, agrees = measure_ranges(scene.views, scene.map_from_cameras, row, partners, settings)
    known = ranges_m[np.isfinite(ranges_m)]
    return _Sounding(
        ranges_m=ranges_m[: settings.corners],
        depth_m=float(np.median(known)) if len(known) else _USUAL_DEPTH_M,
        linked=partners.views[agrees.sum(axis=0) >= _LINKING_MATCHES],
    )


def _normals(points: Array, work: Workshop) -> Array:
    return fit_normals(points, work.pool.map)


def _link_graph(linked: list[Array]) -> sparse.csr_matrix:
    """A symmetric mask (V, V), in which each view is linked to itself too."""
    count, starts = len(linked), np.cumsum([0, *map(len, linked)])
    links = sparse.csr_matrix(
        (np.ones(starts[-1], bool), np.concatenate(linked), starts), (count, count)
    )
    return (links + links.T + sparse.identity(count, bool)).tocsr()
