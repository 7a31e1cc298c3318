"""Descriptor matches between neighbouring images, and the depths that they give."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from gmmloc_ros.arrays import Array, Pose
from gmmloc_ros.config.mapping import MappingSettings
from gmmloc_ros.estimation.reprojection import Observations, isotropic
from gmmloc_ros.estimation.visibility import rank_keyframes
from gmmloc_ros.features.matching import match_mutual
from gmmloc_ros.mapping.landmarks.tracks import Place, PointTracks, in_places
from gmmloc_ros.mapping.views import View, ViewSet
from gmmloc_ros.mapping.work.spool import Stored, digest
from gmmloc_ros.mapping.work.workshop import Workshop

_CANDIDATES = 200  # nearest images, among which the partners are chosen
_ALIKE = 8  # of these for each partner, by appearance, which leaves out those behind a wall
_CORNER_SIGMA_PX = 0.7
_POINTS_PER_VIEW = 120
_DEPTH_IN_STEPS = 10.0  # the scene's depth in keyframe steps, until it is measured


@dataclass(frozen=True)
class ViewMatches:
    """One image's neighbours `views` (P,), and each feature's match (N, P) there, or -1."""

    views: Array
    features: Array


class Matches:
    """The matches of neighbouring images. Each pair's are on disk, with the earlier of the two."""

    def __init__(self, views: ViewSet, min_similarity: float, pairs: int, work: Workshop) -> None:
        self._counts = [len(view.pixels) for view in views.all]
        self._earlier: list[list[int]] = [[] for _ in views.all]
        self._later: list[list[int]] = [[] for _ in views.all]
        for first, second in _choose_pairs(views, pairs):
            self._later[first].append(second)
            self._earlier[second].append(first)
        steps = [
            (view, [views.all[other].descriptors for other in later], min_similarity)
            for view, later in zip(views.all, self._later, strict=True)
        ]
        self._tables = work.each("Matching", _match, steps)
        self.key = digest(self._tables, self._later)

    def with_later(self, row: int) -> ViewMatches:
        return ViewMatches(np.array(self._later[row], int), self._tables[row].load())

    def of(self, row: int) -> ViewMatches:
        earlier = np.full((self._counts[row], len(self._earlier[row])), -1, np.int32)
        for column, other in enumerate(self._earlier[row]):
            theirs = self._tables[other].load()[:, self._later[other].index(row)]
            earlier[theirs[theirs >= 0], column] = np.flatnonzero(theirs >= 0)
        partners = np.array(self._earlier[row] + self._later[row])
        return ViewMatches(partners, np.hstack([earlier, self._tables[row].load()]))


def _match(view: View, others: list[Stored[Array]], min_similarity: float) -> Array:
    descriptors = view.descriptors.load()
    table = np.full((len(descriptors), len(others)), -1, np.int32)
    for column, other in enumerate(others):
        ours, theirs = match_mutual(descriptors, other.load(), min_similarity)
        table[ours, column] = theirs
    return table


def _choose_pairs(views: ViewSet, count: int) -> list[tuple[int, int]]:
    """Each image with the next in its recording, and with others that face and show the same."""
    poses = views.given_map_from_cameras
    steps = np.linalg.norm(np.diff(views.given_poses[:, :3, 3], axis=0), axis=1)
    depth = max(_DEPTH_IN_STEPS * np.median(steps), 2.0) if len(steps) else 2.0
    depths = np.full(len(views), depth)
    pairs = {(row, row + 1) for row in range(len(views) - 1)}
    tree = KDTree(poses[:, :3, 3] + depth * poses[:, :3, 2])
    for row, pose in enumerate(poses):
        nearby = np.sort(tree.query(tree.data[row], min(_CANDIDATES, len(views)))[1])
        nearby = nearby[nearby != row]
        similarities = views.global_descriptors[nearby] @ views.global_descriptors[row]
        alike = np.sort(nearby[np.argsort(-similarities)[: _ALIKE * count]])
        ranked = alike[rank_keyframes(poses[alike], depths[alike], pose, 2 * count)]
        near = count // 2  # the rest skip one each, for longer baselines
        for other in [*ranked[:near], *ranked[near::2]][:count]:
            pairs.add((min(row, int(other)), max(row, int(other))))
    return sorted(pairs)


def rays_meet(second_from_first: Pose, first: Array, second: Array, tolerance_rad: float) -> Array:
    """Which pairs of bearings (N, 3) meet in front of both cameras, or at infinity."""
    turned = first @ second_from_first[:3, :3].T
    normals = np.cross(second_from_first[:3, 3], turned)
    normals /= np.maximum(np.linalg.norm(normals, axis=1, keepdims=True), 1e-12)
    off_plane = np.einsum("ni,ni->n", normals, second)
    parallax = np.einsum("ni,ni->n", normals, np.cross(second, turned))
    return (abs(off_plane) < tolerance_rad) & (parallax > -tolerance_rad)


def measure_ranges(
    views: ViewSet, poses: Array, row: int, partners: ViewMatches, settings: MappingSettings
) -> tuple[Array, Array]:
    """Each feature's range (N,), or NaN, and which of its matches (N, P) agree with it.

    Every match proposes a range along the feature's ray. The one that most others confirm wins,
    and among equals the one with the widest parallax.
    """
    view = views.all[row]
    rays = view.bearings.load() @ poses[row, :3, :3].T
    others = np.zeros((*partners.features.shape, 3))
    for column, other in enumerate(partners.views):
        matched = partners.features[:, column] >= 0
        bearings = views.all[other].bearings.load()[partners.features[matched, column]]
        others[matched, column] = bearings @ poses[other, :3, :3].T
    offsets = poses[row, :3, 3] - poses[partners.views, :3, 3]
    cosines = np.einsum("ni,npi->np", rays, others)
    along_ray, along_other = rays @ offsets.T, np.einsum("pi,npi->np", offsets, others)
    sines2 = 1 - cosines**2
    ranges = (cosines * along_other - along_ray) / np.maximum(sines2, 1e-12)
    usable = (partners.features >= 0) & (ranges > 0)
    usable &= sines2 > np.sin(np.radians(settings.min_parallax_deg)) ** 2

    proposed = ranges[:, :, None]  # axis 1 proposes, axis 2 judges
    ahead = along_other[:, None] + proposed * cosines[:, None]
    squared = (offsets**2).sum(axis=1) + proposed * (2 * along_ray[:, None] + proposed)
    tolerance = settings.match_error_px / view.camera.focal_px
    agrees = (ahead > 0) & (squared - ahead**2 < tolerance**2 * squared)
    usable &= np.einsum("npp->np", agrees)
    best = np.where(usable, agrees.sum(axis=2) + sines2, -1).argmax(axis=1)
    each = np.arange(len(best))
    found = usable[each, best]
    return np.where(found, ranges[each, best], np.nan), agrees[each, best] & found[:, None]


def descriptor_tracks(
    views: ViewSet, matches: Matches, settings: MappingSettings, work: Workshop
) -> list[Place]:
    """Points from each image's best-confirmed features, enough to adjust the poses."""
    steps = [(views, matches, rows, settings) for rows in in_places(np.arange(len(views)))]
    return list(map(Place.of, work.each("Checking the matches", _confirmed_tracks, steps)))


def _confirmed_tracks(
    views: ViewSet, matches: Matches, rows: Array, settings: MappingSettings
) -> PointTracks:
    poses, tracks = views.given_map_from_cameras, []
    for row in rows.tolist():
        partners = matches.of(row)
        ranges, agrees = measure_ranges(views, poses, row, partners, settings)
        support = agrees.sum(axis=1)
        chosen = np.argsort(-np.minimum(support, 4), kind="stable")[:_POINTS_PER_VIEW]
        chosen = chosen[support[chosen] > 0]
        rays = views.all[row].bearings.load()[chosen] @ poses[row, :3, :3].T
        parts = [_observe(views, row, np.arange(len(chosen)), chosen)]
        for column, other in enumerate(partners.views):
            seen = np.flatnonzero(agrees[chosen, column])
            parts.append(_observe(views, other, seen, partners.features[chosen[seen], column]))
        points = poses[row, :3, 3] + rays * ranges[chosen, None]
        tracks.append(PointTracks(points, Observations.join(parts)))
    return PointTracks.join(tracks)


def _observe(views: ViewSet, row: int, points: Array, features: Array) -> Observations:
    pixels = views.all[row].pixels[features].astype(float)
    return views.observe(row, points, pixels, isotropic(len(points), _CORNER_SIGMA_PX))
