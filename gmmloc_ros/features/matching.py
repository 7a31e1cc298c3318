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


def match_nearby(
    a: Array, pixels_a: Array, b: Array, pixels_b: Array, radius_px: float, min_similarity: float
) -> tuple[Array, Array]:
    """As `match_mutual`, among the pairs whose pixels (N, 2) and (M, 2) are within a radius."""
    order = np.argsort(pixels_b[:, 0], kind="stable")
    best_b, best_a = _nearest_nearby(
        np.array(a, np.float32, order="C"),
        np.array(pixels_a, float, order="C"),
        np.array(b[order], np.float32, order="C"),
        np.array(pixels_b[order], float, order="C"),
        np.searchsorted(pixels_b[order, 0], pixels_a[:, 0] - radius_px),
        radius_px,
        min_similarity,
    )
    index_a = np.flatnonzero(best_b >= 0)
    index_a = index_a[best_a[best_b[index_a]] == index_a]
    return index_a, order[best_b[index_a]]


@compiled
def _nearest_nearby(
    a: Array, pixels_a: Array, b: Array, pixels_b: Array, firsts: Array, radius: float, least: float
) -> tuple[Array, Array]:
    """Each row's nearest of the other side, or -1. `b` is sorted by column, from `firsts` (N,)."""
    best_b, best_a = np.full(len(a), -1), np.full(len(b), -1)
    most_of_b = np.full(len(b), least)
    for i in range(len(a)):
        most = np.float32(least)
        for j in range(firsts[i], len(b)):
            du, dv = pixels_b[j, 0] - pixels_a[i, 0], pixels_b[j, 1] - pixels_a[i, 1]
            if du > radius:
                break
            if du * du + dv * dv > radius * radius:
                continue
            similarity = np.float32(0)
            for k in range(a.shape[1]):
                similarity += a[i, k] * b[j, k]
            if similarity > most:
                most, best_b[i] = similarity, j
            if similarity > most_of_b[j]:
                most_of_b[j], best_a[j] = similarity, i
    return best_b, best_a
