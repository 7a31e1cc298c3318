"""Matching of local descriptors."""

import numpy as np

from gmmloc_ros.arrays import Array, compiled


def match_mutual(a: Array, b: Array, min_similarity: float) -> tuple[Array, Array]:
    """Indices into unit descriptors `a` (N, D) and `b` (M, D) that are each other's nearest."""
    if len(a) == 0 or len(b) == 0:
        return np.empty(0, np.int64), np.empty(0, np.int64)
    similarity = np.asarray(a, np.float32) @ np.asarray(b, np.float32).T
    index_a, index_b = np.arange(len(a)), similarity.argmax(axis=1)
    keep = _best_rows(similarity)[index_b] == index_a
    keep &= similarity[index_a, index_b] >= min_similarity
    return index_a[keep], index_b[keep]


@compiled
def _best_rows(similarity: Array) -> Array:
    """`argmax(axis=0)` in one pass, where NumPy would first transpose the matrix."""
    best = np.full(similarity.shape[1], -np.inf, np.float32)
    rows = np.zeros(similarity.shape[1], np.int32)
    for i in range(similarity.shape[0]):
        for j in range(similarity.shape[1]):
            better = similarity[i, j] > best[j]
            rows[j] = np.int32(i) if better else rows[j]
            best[j] = similarity[i, j] if better else best[j]
    return rows
