"""Descriptor matches between neighbouring images, and the depths that they give."""

from concurrent.futures import Executor
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from gmmloc_ros.arrays import Array, Pose
from gmmloc_ros.config.mapping import MappingSettings
from gmmloc_ros.estimation.reprojection import Observations, isotropic
from gmmloc_ros.estimation.visibility import rank_keyframes
from gmmloc_ros.features.matching import match_mutual
from gmmloc_ros.mapping.views import ViewSet
from gmmloc_ros.progress import Progress

_CANDIDATES = 200  # nearest images, among which the partners are chosen
_ALIKE = 8  # of these for each partner, by appearance, which leaves out those behind a wall
_CORNER_SIGMA_PX = 0.7
_DEPTH_IN_STEPS = 10.0  # the scene's depth in keyframe steps, until it is measured


@dataclass(frozen=True)
class ViewMatches:
    """One image's neighbours `views` (P,), and each feature's match (N, P) there, or -1."""

    views: Array
    features: Array


def match_neighbours(
    views: ViewSet, min_similarity: float, pairs: int, pool: Executor, progress: Progress
) -> list[ViewMatches]:
    chosen = _choose_pairs(views, pairs)

    def match(pair: tuple[int, int]) -> tuple[Array, Array]:
        first, second = (views.all[row].descriptors.load() for row in pair)
        return match_mutual(first, second, min_similarity)

    tables: list[dict[int, Array]] = [{} for _ in views.all]
    for done, (pair, matched) in enumerate(zip(chosen, pool.map(match, chosen), strict=True)):
        for side in (0, 1):
            column = np.full(len(views.all[pair[side]].bearings), -1, np.int32)
            column[matched[side]] = matched[1 - side]
            tables[pair[side]][pair[1 - side]] = column
        progress("Matching", done + 1, len(chosen))
    return [
        ViewMatches(np.array(list(table)), np.column_stack(list(table.values())))
        for table in tables
    ]


def _choose_pairs(views: ViewSet, count: int) -> list[tuple[int, int]]:
    """Each image with the next in its recording, and with others that face and show the same."""
    poses = views.map_from_cameras(views.given_poses)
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
    rays = view.bearings @ poses[row, :3, :3].T
    others = np.zeros((*partners.features.shape, 3))
    for column, other in enumerate(partners.views):
        matched = partners.features[:, column] >= 0
        bearings = views.all[other].bearings[partners.features[matched, column]]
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
    views: ViewSet, partners: list[ViewMatches], settings: MappingSettings, per_view: int = 120
) -> tuple[Array, Observations]:
    """Points (L, 3) from each image's best-confirmed features, enough to adjust the poses."""
    poses = views.map_from_cameras(views.given_poses)
    points, parts, count = [], [], 0
    for row, view in enumerate(views.all):
        ranges, agrees = measure_ranges(views, poses, row, partners[row], settings)
        support = agrees.sum(axis=1)
        chosen = np.argsort(-np.minimum(support, 4), kind="stable")[:per_view]
        chosen = chosen[support[chosen] > 0]
        rays = view.bearings[chosen] @ poses[row, :3, :3].T
        points.append(poses[row, :3, 3] + rays * ranges[chosen, None])
        numbers = count + np.arange(len(chosen))
        parts.append(_observe(views, row, numbers, chosen))
        for column, other in enumerate(partners[row].views):
            seen = agrees[chosen, column]
            features = partners[row].features[chosen[seen], column]
            parts.append(_observe(views, other, numbers[seen], features))
        count += len(chosen)
    return np.concatenate(points), Observations.join(parts)


def _observe(views: ViewSet, row: int, points: Array, features: Array) -> Observations:
    pixels = views.all[row].pixels[features].astype(float)
    return views.observe(row, points, pixels, isotropic(len(points), _CORNER_SIGMA_PX))
