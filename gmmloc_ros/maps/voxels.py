"""Which voxels each Gaussian belongs to, and the hash that finds them."""

import math
from collections.abc import Iterable, Iterator

import numpy as np

from gmmloc_ros.arrays import Array, compiled
from gmmloc_ros.errors import MapError
from gmmloc_ros.maps.mixture import OUTLINE_EDGES, REACH, Mixture

MAX_VOXELS_PER_COMPONENT = 4_000_000
MAX_ENTRIES = 200_000_000
_MARGIN = 0.2  # of a voxel, on every side: a surface that only clips a corner must count too
_SAMPLES = 21  # a Fibonacci lattice, with _STRIDE
_STRIDE = 13
_BATCH = 20_000
_CLEARANCE_CELLS = 6_000_000


def hash_mixture(
    means: Array,
    sigmas: Array,
    axes: Array,
    voxel_m: float,
    outlines: Array | None = None,
    members: Iterable[Array] | None = None,
) -> Mixture:
    """Hash Gaussians given as by `principal_axes`. Without outlines, each counts to its reach.

    `members` are their `member_voxels`, if those are known already.
    """
    if outlines is None:
        outlines = np.zeros((len(means), OUTLINE_EDGES, 3))
    if members is None:
        members = member_voxels(means, sigmas, axes, voxel_m, outlines)
    whitening, covariances = _matrices(sigmas, axes)
    parts, total = [], 0
    for part in members:
        parts.append(part)
        total += len(part)
        if total > MAX_ENTRIES:
            raise MapError(f"the scan fills over {MAX_ENTRIES:,} voxels; raise scan.voxel_m")
    components = np.repeat(np.arange(len(means), dtype=np.int32), [len(part) for part in parts])
    buckets = 1 << max(total, 64).bit_length()
    voxels = np.concatenate(parts)
    parts.clear()
    keys, slots = _locate_all(voxels, buckets)
    order = np.argsort(slots, kind="stable")
    starts = np.append(0, np.cumsum(np.bincount(slots, minlength=buckets))).astype(np.int32)
    return Mixture(
        np.array(means, float),
        covariances,
        whitening,
        outlines.astype(np.float32),
        float(voxel_m),
        starts,
        keys[order],
        components[order],
        *_clearances(voxels, voxel_m),
    )


def member_voxels(
    means: Array, sigmas: Array, axes: Array, voxel_m: float, outlines: Array
) -> Iterator[Array]:
    """The voxels (N, 3) of each Gaussian in turn."""
    for gaussian in zip(means, sigmas, *_matrices(sigmas, axes), outlines, strict=True):
        yield _voxels_of(*gaussian, voxel_m)


def _matrices(sigmas: Array, axes: Array) -> tuple[Array, Array]:
    """The Gaussians' whitening and covariances, (G, 3, 3) each."""
    return axes / sigmas[:, :, None], (axes.transpose(0, 2, 1) * sigmas[:, None, :] ** 2) @ axes


@compiled
def locate(x: int, y: int, z: int, buckets: int) -> tuple[int, int]:
    """A voxel's key and bucket. Blocks of 4x4x4 voxels stay together in memory.

    Keys repeat every 2**20 voxels, which is harmless: a hit is decided by geometry alone.
    """
    x, y, z = x & 0xFFFFF, y & 0xFFFFF, z & 0xFFFFF
    block = (x >> 2) * 73856093 ^ (y >> 2) * 19349663 ^ (z >> 2) * 83492791
    within = (x & 3) << 4 | (y & 3) << 2 | z & 3
    return x << 40 | y << 20 | z, ((block ^ block >> 15) << 6 | within) & (buckets - 1)


@compiled
def _locate_all(voxels: Array, buckets: int) -> tuple[Array, Array]:
    keys, slots = np.empty(len(voxels), np.int64), np.empty(len(voxels), np.int64)
    for i in range(len(voxels)):
        keys[i], slots[i] = locate(voxels[i, 0], voxels[i, 1], voxels[i, 2], buckets)
    return keys, slots


def box_probabilities(covariance: Array, lows: Array, highs: Array) -> Array:
    """The mass (N,) of a centred Gaussian in boxes (N, 3), by Genz's separation of variables.

    The axis nearest the normal is integrated last and exactly, which keeps the rest smooth.
    """
    from scipy.special import ndtr, ndtri

    order = np.argsort(np.diag(np.linalg.inv(covariance)))
    factor = np.linalg.cholesky(covariance[np.ix_(order, order)])
    steps = np.arange(_SAMPLES)
    lattice = (np.array([steps, steps * _STRIDE % _SAMPLES]) + 0.5) / _SAMPLES
    mass = np.ones((len(lows), 1))
    drawn: list[Array] = []
    for row, axis in enumerate(order):
        shift = sum(factor[row, column] * value for column, value in enumerate(drawn))
        below = ndtr((lows[:, axis, None] - shift) / factor[row, row])
        width = ndtr((highs[:, axis, None] - shift) / factor[row, row]) - below
        mass = mass * width
        if row < 2:
            drawn.append(ndtri((below + lattice[row] * width).clip(1e-15, 1 - 1e-15)))
    return mass.mean(axis=1)


def _clearances(voxels: Array, voxel_m: float) -> tuple[Array, Array]:
    """The grid and box that let a ray skip empty space, with cells as small as memory allows."""
    from scipy import ndimage

    first, stride = voxels.min(axis=0), 1
    while np.prod(np.ptp(voxels, axis=0) // stride + 1.0) > _CLEARANCE_CELLS:
        stride += 1 + stride // 4
    cells = (voxels - first) // stride
    filled = np.zeros(cells.max(axis=0) + 1, bool)
    filled[tuple(cells.T)] = True
    # Widening by one cell turns distances between centres into gaps between cells.
    gaps = ndimage.distance_transform_edt(~ndimage.maximum_filter(filled, 3))
    clearances = (gaps + ~filled).clip(max=255).astype(np.uint8)
    return clearances, np.append(first, stride) * float(voxel_m)


def _voxels_of(
    mean: Array, sigmas: Array, whitening: Array, covariance: Array, outline: Array, voxel_m: float
) -> Array:
    """The voxels (N, 3) that, with their margin, hold as much as one at the Gaussian's reach would.

    A fixed threshold cannot serve Gaussians of every size. This one is about the mass of a cube as
    wide as the margin, placed at the reach, so a voxel that the reach touches passes it.
    """
    extent = REACH * np.sqrt(np.diag(covariance))
    first, last = np.floor((mean - extent) / voxel_m), np.floor((mean + extent) / voxel_m)
    if not np.prod(last - first + 1) <= MAX_VOXELS_PER_COMPONENT:
        raise MapError(
            f"a Gaussian is {2 * extent.max():.3g} m wide, too large for voxels of {voxel_m} m: "
            "is the scan in metres?"
        )
    voxels = np.indices((last - first + 1).astype(int)).reshape(3, -1).T + first.astype(np.int64)
    centres = (voxels + 0.5) * voxel_m - mean
    sides = np.vstack([outline[:, :2] @ whitening[1:], whitening, -whitening])
    limits = np.append(outline[:, 2], [REACH] * 6) + abs(sides).sum(axis=1) * voxel_m / 2
    near = (centres @ sides.T <= limits).all(axis=1)
    voxels, centres = voxels[near], centres[near]
    half = (0.5 + _MARGIN) * voxel_m
    shares = np.minimum(_MARGIN * voxel_m / (math.sqrt(2 * math.pi) * sigmas), 1)
    least = math.exp(-(REACH**2) / 2) * shares.prod()
    batches = np.split(centres, range(_BATCH, len(centres), _BATCH))
    masses = [box_probabilities(covariance, batch - half, batch + half) for batch in batches]
    return voxels[np.concatenate(masses) >= least]
