"""Linear algebra and statistics of small arrays, on which NumPy's checks outlast the work."""

import numpy as np
from scipy.linalg import lapack

from gmmloc_ros.arrays import Array, compiled


def cholesky(matrix: Array) -> Array:
    """The lower triangle L of a positive definite matrix, which is L Lᵀ."""
    return _checked(*lapack.dpotrf(matrix, lower=True))


def whitening_of(covariance: Array) -> Array:
    """The lower triangle W, with Wᵀ W the inverse of the covariance."""
    return _checked(*lapack.dtrtri(cholesky(covariance), lower=True, overwrite_c=True))


def solve(matrix: Array, right: Array) -> Array:
    return _checked(*lapack.dgesv(matrix, right)[2:])


def inverse(matrix: Array) -> Array:
    factors, pivots, _ = lapack.dgetrf(matrix)
    return _checked(*lapack.dgetri(factors, pivots, overwrite_lu=True))


def median(values: Array) -> float:
    """Of values (N,), which must be at least one."""
    ordered, middle = np.sort(values), len(values) // 2
    return float(ordered[middle] + ordered[-1 - middle]) / 2


def without_nan(values: Array, instead: float = 0.0) -> Array:
    return np.where(np.isnan(values), instead, values)


def lengths(vectors: Array) -> Array:
    """Of vectors (N, D)."""
    return np.sqrt(np.einsum("ni,ni->n", vectors, vectors))


@compiled
def sparse_product(sparse: Array, dense: Array) -> Array:
    """`sparse` (M, K), most of which is zero, times the first K rows of `dense`."""
    product = np.zeros((len(sparse), dense.shape[1]))
    for row in range(len(sparse)):
        for inner in range(sparse.shape[1]):
            factor = sparse[row, inner]
            if factor != 0:
                for column in range(dense.shape[1]):
                    product[row, column] += factor * dense[inner, column]
    return product


def _checked(result: Array, failure: int) -> Array:
    if failure:
        raise np.linalg.LinAlgError("the matrix is singular, or not positive definite")
    return result
