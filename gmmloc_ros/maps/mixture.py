"""The geometric structure: Gaussians on the scanned surfaces, and their voxel hash."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gmmloc_ros.arrays import Array, read_only
from gmmloc_ros.errors import MapError

REACH = 3.0
"""The Mahalanobis distance up to which a Gaussian is found in the voxels."""
LEAST_SIGMA_M = 5e-4
MAD_TO_SIGMA = 1.4826
"""The sigma of normal errors, such as those about a surface, over their median size."""
OUTLINE_EDGES = 4
_VOXEL_LIMITS_M = 0.01, 10.0


class Tables(NamedTuple):
    """A mixture as compiled code takes it."""

    means: Array
    covariances: Array
    whitening: Array
    outlines: Array
    bucket_starts: Array
    entry_keys: Array
    entry_components: Array
    clearances: Array
    clearance_box: Array


@dataclass(frozen=True, eq=False)
class Mixture:
    """G Gaussians, and a hash of B buckets whose E entries each put one Gaussian in one voxel.

    The rows of `whitening` are a Gaussian's axes over their sigmas, the normal first. A Gaussian
    overhangs the edge of its surface, so `outlines` trims it with straight edges (a, b, c): the
    surface is where `a u + b v <= c`, along the last two whitened axes u and v.

    `clearances` is a grid over the box that holds all voxels. A cubic cell is 0 if it has any,
    and else one more than the cells' lengths that any ray may go from there without meeting one.
    """

    means: Array  # (G, 3) float64
    covariances: Array  # (G, 3, 3) float64
    whitening: Array  # (G, 3, 3) float64
    outlines: Array  # (G, 4, 3) float32
    voxel_m: float
    bucket_starts: Array  # (B + 1,) int32, into the entries; B is a power of two
    entry_keys: Array  # (E,) int64
    entry_components: Array  # (E,) int32
    clearances: Array  # (X, Y, Z) uint8
    clearance_box: Array  # (4,) float64: the lowest corner, and the side of a cell

    def __post_init__(self) -> None:
        """Refuse anything that could take compiled code out of bounds."""
        self._check_layout()
        starts, members = self.bucket_starts, self.entry_components
        buckets = len(starts) - 1
        if buckets < 1 or buckets & (buckets - 1):
            raise MapError("the mixture's bucket_starts do not make a power of two of buckets")
        if starts[0] != 0 or starts[-1] != len(members) or (starts[1:] < starts[:-1]).any():
            raise MapError("the mixture's bucket_starts do not divide its entries")
        if len(members) and not 0 <= members.min() <= members.max() < len(self):
            raise MapError("the mixture's entry_components name Gaussians that it does not have")
        low, high = _VOXEL_LIMITS_M
        if not (isinstance(self.voxel_m, int | float) and low <= self.voxel_m <= high):
            raise MapError(f"the mixture's voxel_m is not between {low} and {high}")
        if not self.clearances.size or self.clearance_box[3] < self.voxel_m:
            raise MapError("the mixture's clearances are empty, or finer than its voxels")
        with np.errstate(all="ignore"):
            whitened = self.whitening @ self.covariances @ self.whitening.transpose(0, 2, 1)
            if not (abs(whitened - np.eye(3)) < 1e-3).all():
                raise MapError("the mixture's whitening does not belong to its covariances")

    def _check_layout(self) -> None:
        count, entries = np.shape(self.means)[:1], np.shape(self.entry_keys)[:1]
        layout = {
            "means": ("float64", (*count, 3)),
            "covariances": ("float64", (*count, 3, 3)),
            "whitening": ("float64", (*count, 3, 3)),
            "outlines": ("float32", (*count, OUTLINE_EDGES, 3)),
            "bucket_starts": ("int32", (np.size(self.bucket_starts),)),
            "entry_keys": ("int64", entries or (0,)),
            "entry_components": ("int32", entries or (0,)),
            "clearances": ("uint8", (*np.shape(self.clearances), 1, 1, 1)[:3]),
            "clearance_box": ("float64", (4,)),
        }
        for name, (dtype, shape) in layout.items():
            array = getattr(self, name)
            if not isinstance(array, np.ndarray) or array.dtype != dtype or array.shape != shape:
                raise MapError(f"the mixture's {name} are not {dtype} of shape {shape}")
            if array.dtype.kind == "f" and not np.isfinite(array).all():
                raise MapError(f"the mixture's {name} are not finite")
        if not len(self):
            raise MapError("the mixture has no Gaussians")

    def __len__(self) -> int:
        return len(self.means)

    @cached_property
    def sigmas_m(self) -> Array:
        """The sigmas (G, 3) along each Gaussian's axes: thickness, width and length."""
        return 1 / np.linalg.norm(self.whitening, axis=2)

    @cached_property
    def normals(self) -> Array:
        """Unit normals (G, 3), of either sign."""
        return self.whitening[:, 0] * self.sigmas_m[:, :1]

    @cached_property
    def tables(self) -> Tables:
        return Tables(*(read_only(getattr(self, name)) for name in Tables._fields))


def principal_axes(covariances: Array) -> tuple[Array, Array]:
    """Sigmas (G, 3), smallest first and never zero, and their axes (G, 3, 3) as rows."""
    variances, vectors = np.linalg.eigh(covariances)
    return np.sqrt(np.maximum(variances, LEAST_SIGMA_M**2)), vectors.transpose(0, 2, 1)
