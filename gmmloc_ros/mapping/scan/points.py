"""Preparing a point cloud: thinning, dropping strays, and cutting it into pieces."""

import numpy as np
from scipy.spatial import KDTree

from gmmloc_ros.arrays import Array

_CHUNK = 500_000
_SLAB_POINTS = 4_000_000  # thinned together; a larger scan is shared out in slabs
_SLAB_CUBES = 64
_NEIGHBOURS = 8
_SURFACE_RATIO = 0.1  # variance across a neighbourhood over that along it, up to which it is flat


def thin(points: Array, spacing_m: float) -> Array:
    """The mean (M, 3) of the finite points (N, 3) in each cube."""
    shares = len(points) // _SLAB_POINTS + 1
    if shares == 1:
        return _thin(points, spacing_m)
    owners = np.empty(len(points), np.uint16)
    for start in range(0, len(points), _CHUNK):
        chunk = np.asarray(points[start : start + _CHUNK, :2], float)
        slabs = np.floor(np.nan_to_num(chunk, posinf=0, neginf=0) / spacing_m) // _SLAB_CUBES
        owners[start : start + _CHUNK] = slabs.sum(axis=1) % shares
    return np.concatenate([_thin(points[owners == share], spacing_m) for share in range(shares)])


def _thin(points: Array, spacing_m: float) -> Array:
    """A chunk at a time."""
    parts = []
    for start in range(0, len(points), _CHUNK):
        chunk = np.asarray(points[start : start + _CHUNK], float)
        chunk = chunk[(abs(chunk) < 1e12).all(axis=1)]
        cubes = np.floor(chunk / spacing_m).astype(np.int64)
        parts.append(_sum_by_cube(cubes, np.column_stack([chunk, np.ones(len(chunk))])))
        if sum(len(cubes) for cubes, _ in parts[1:]) > len(parts[0][0]):
            parts = [_sum_by_cube(*map(np.concatenate, zip(*parts, strict=True)))]
    if not parts:
        return np.empty((0, 3))
    sums = _sum_by_cube(*map(np.concatenate, zip(*parts, strict=True)))[1]
    return sums[:, :3] / sums[:, 3:]


def drop_strays(points: Array, factor: float, workers: int = 1) -> Array:
    """Without the points that are far from their neighbours, unless on a sparsely scanned plane."""
    if len(points) <= 2 * _NEIGHBOURS:
        return points[:0]
    tree = KDTree(points, balanced_tree=False)
    chunks = np.split(points, range(_CHUNK, len(points), _CHUNK))
    farthest = (tree.query(chunk, [_NEIGHBOURS + 1], workers=workers)[0] for chunk in chunks)
    gaps = np.concatenate(list(farthest))[:, 0]
    limit = factor * np.median(gaps)
    keep = gaps <= limit
    doubtful = np.flatnonzero(~keep & (gaps <= factor * limit))
    for rows in np.split(doubtful, range(_CHUNK // 10, len(doubtful), _CHUNK // 10)):
        offsets = points[tree.query(points[rows], 2 * _NEIGHBOURS)[1]] - points[rows, None]
        variances = np.linalg.eigvalsh(offsets.transpose(0, 2, 1) @ offsets)
        keep[rows] = variances[:, 0] < _SURFACE_RATIO**2 * variances[:, 1]
    return points[keep]


def cut_into_pieces(points: Array, piece_m: float, most: int) -> list[Array]:
    """The points of each cube, halved along their longest side while there are too many."""
    # Floors and walls like to lie at round coordinates, where a cut would split their noise.
    order, starts = _group(np.floor(points / piece_m + 0.37).astype(np.int64))
    waiting, pieces = np.split(points[order], starts[1:]), []
    while waiting:
        piece = waiting.pop()
        if len(piece) <= most:
            pieces.append(piece)
        else:
            waiting += np.array_split(
                piece[np.argsort(piece[:, np.ptp(piece, axis=0).argmax()])], 2
            )
    return pieces


def _group(cubes: Array) -> tuple[Array, Array]:
    """The order that sorts cubes (N, 3), and where each distinct one starts in it."""
    order = np.lexsort(cubes.T)
    changes = np.any([np.diff(axis[order]) != 0 for axis in cubes.T], axis=0)
    return order, np.flatnonzero(np.append(len(cubes) > 0, changes))


def _sum_by_cube(cubes: Array, values: Array) -> tuple[Array, Array]:
    order, starts = _group(cubes)
    return cubes[order[starts]], np.add.reduceat(values[order], starts)
