"""Ranking the map's keyframes by their global descriptors.

In a large map many keyframes resemble a view for what places have in common, such as bare walls or
one kind of texture. Those few directions hold much of the descriptors' variance, so whitening
them lets what is particular to a place decide.
"""

import numpy as np

from gmmloc_ros.arrays import Array

_LEAST_KEYFRAMES = 1024  # in a map of a room or two, the main directions tell its views apart
_SAMPLES, _DIRECTIONS = 512, 96


class KeyframeIndex:
    """Of unit descriptors (K, G) over a `vocabulary`. Only the query is whitened."""

    def __init__(self, descriptors: Array, vocabulary: Array) -> None:
        self._descriptors, self.vocabulary = descriptors, vocabulary
        self._mean = np.zeros(descriptors.shape[1], np.float32)
        self._excess = np.zeros((0, descriptors.shape[1]), np.float32)
        if len(descriptors) >= _LEAST_KEYFRAMES:
            chosen = np.random.default_rng(0).choice(len(descriptors), _SAMPLES, replace=False)
            sample = descriptors[chosen]
            self._mean = sample.mean(axis=0)
            self._excess = _excess_directions(sample - self._mean)

    def ranked(self, descriptor: Array) -> Array:
        """All keyframes (K,), the most like a descriptor (G,) first."""
        centred = descriptor - self._mean
        whitened = centred - (self._excess @ centred) @ self._excess
        return np.argsort(-(self._descriptors @ whitened), kind="stable")


def _excess_directions(centred: Array) -> Array:
    """Rows E (D, G) along the main axes of a sample (N, G), for which I - Eᵀ E levels those."""
    variances, weights = np.linalg.eigh(centred @ centred.T)
    variances = np.maximum(variances[-_DIRECTIONS:], 1e-6)
    scales = np.sqrt((1 - variances[0] / variances) / variances)
    return (weights[:, -_DIRECTIONS:] * scales).T @ centred
