"""Surfaces of triangles, and points spread evenly over them."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from gmmloc_ros.arrays import Array
from gmmloc_ros.errors import InputError
from gmmloc_ros.io.limits import MAX_MESH_BYTES, MAX_MESH_FACES, MAX_MESH_POINTS

_POINTS_PER_M2 = 2500
_BLOCK = 2**18
_MAX_CONCAVE_CORNERS = 500
_EVEN_STEPS = np.array([0.7548776662466927, 0.5698402909980532])  # powers of the plastic number


@dataclass(frozen=True)
class Mesh:
    """`vertices` (N, 3), and `triangles` (M, 3) of their indices. A cloud has no triangles."""

    vertices: Array
    triangles: Array = field(default_factory=lambda: np.empty((0, 3), np.int64))

    def areas(self) -> Array:
        """Of each triangle; zero for one with a corner that is not finite."""
        areas = np.zeros(len(self.triangles))
        for start in range(0, len(areas), _BLOCK):
            a, b, c = self.vertices[self.triangles[start : start + _BLOCK].T]
            with np.errstate(invalid="ignore", over="ignore"):
                areas[start : start + _BLOCK] = np.linalg.norm(np.cross(b - a, c - a), axis=1) / 2
        return np.where(areas < 1e24, areas, 0.0)

    def points(self) -> Array:
        """The vertices, and points on the faces about 2 cm apart. The same on every call."""
        ends = self.areas().cumsum()
        if not len(ends) or not ends[-1]:
            return self.vertices
        count = min(math.ceil(ends[-1] * _POINTS_PER_M2), MAX_MESH_POINTS)
        points = np.empty((count + len(self.vertices), 3))
        points[count:] = self.vertices
        for start in range(0, count, _BLOCK):
            rows = np.arange(start, min(start + _BLOCK, count))
            faces = ends.searchsorted((rows + 0.5) / count * ends[-1])
            a, b, c = self.vertices[self.triangles[faces].T]
            weights = rows[:, None] * _EVEN_STEPS % 1
            weights = np.where(weights.sum(axis=1, keepdims=True) > 1, 1 - weights, weights)
            points[rows] = a + weights[:, :1] * (b - a) + weights[:, 1:] * (c - a)
        return points


def check_mesh_size(path: Path, faces: int = 0) -> None:
    if faces > MAX_MESH_FACES or path.stat().st_size > MAX_MESH_BYTES:
        raise InputError(
            f"{path} is over the limit of {MAX_MESH_FACES:,} faces or {MAX_MESH_BYTES >> 20} MiB "
            "for a mesh; simplify it, or export its points"
        )


def mesh_of(vertices: Array, faces: Iterable[Array], path: Path) -> Mesh:
    """From blocks (M, corners) of polygons, each of one size."""
    triangles = [np.empty((0, 3), np.int64)]
    for block in (each.astype(np.int64) for each in faces if each.size and each.shape[1] >= 3):
        if block.min() < 0 or block.max() >= len(vertices):
            raise InputError(f"{path} has a face with a vertex that is not there")
        if block.shape[1] > 3:
            with np.errstate(invalid="ignore", over="ignore"):
                is_concave = _is_concave(vertices[block])
                triangles += [face[_ears(vertices[face], path)] for face in block[is_concave]]
            block = block[~is_concave]
        triangles += [block[:, [0, i, i + 1]] for i in range(1, block.shape[1] - 1)]
    return Mesh(vertices, np.concatenate(triangles))


def by_size(polygons: Iterable[Sequence[int]]) -> list[Array]:
    """Polygons as the blocks that `mesh_of` takes."""
    groups: dict[int, list[int]] = {}
    for polygon in filter(len, polygons):
        groups.setdefault(len(polygon), []).extend(polygon)
    return [np.array(corners, np.int64).reshape(-1, size) for size, corners in groups.items()]


def _is_concave(polygons: Array) -> Array:
    """Whether a fan from the first corner of each polygon (M, corners, 3) would leave it."""
    spokes = polygons[:, 1:] - polygons[:, :1]
    normals = np.cross(spokes[:, :-1], spokes[:, 1:])
    return ((normals * normals.sum(axis=1, keepdims=True)).sum(axis=2) < 0).any(axis=1)


def _ears(corners: Array, path: Path) -> Array:
    """Triangles (M, 3) that cover a concave polygon, such as an L-shaped floor, by ear clipping."""
    if len(corners) > _MAX_CONCAVE_CORNERS:
        raise InputError(
            f"{path} has a concave face over the limit of {_MAX_CONCAVE_CORNERS} corners; export "
            "triangles"
        )
    corners = corners - corners[0]
    normal = np.cross(corners[:-1], corners[1:]).sum(axis=0)
    left = list(range(len(corners)))
    triangles = []
    misses = 0
    while len(left) >= 3 and misses < len(left):
        ear = corners[left[:3]]
        inward = np.cross(normal, np.roll(ear, -1, axis=0) - ear)
        sides = ((corners[left[3:], None] - ear) * inward).sum(axis=2)
        is_blocked = ((sides >= 0).all(axis=1) & ((sides > 0).sum(axis=1) >= 2)).any()
        if inward[0] @ (ear[2] - ear[0]) >= 0 and not is_blocked:
            triangles.append(left[:3])
            del left[1]
            misses = 0
        else:
            left = [*left[1:], left[0]]
            misses += 1
    return np.array(triangles, np.int64).reshape(-1, 3)
