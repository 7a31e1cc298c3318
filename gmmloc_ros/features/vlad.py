"""VLAD: a global descriptor pooled from local ones, over a vocabulary fitted to the map."""

import warnings

import numpy as np

from gmmloc_ros.arrays import Array, Image
from gmmloc_ros.features.base import Features

WORDS = 32
_SAMPLES = 30_000
_ITERATIONS = 15


class Vlad:
    name = "vlad"
    weights_hash = ""

    def fit_vocabulary(self, descriptors: Array) -> Array:
        """k-means on a seeded sample, so the same descriptors give the same words."""
        from scipy.cluster.vq import kmeans2  # here, as localizing has no use for it

        if len(descriptors) == 0:
            return np.zeros((WORDS, descriptors.shape[1]), np.float32)
        chosen = np.random.default_rng(0).permutation(len(descriptors))[:_SAMPLES]
        sample = np.asarray(descriptors[chosen], np.float32)
        start = sample[np.arange(WORDS) % len(sample)]
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "One of the clusters is empty")  # it keeps its place
            words, _ = kmeans2(sample, start, _ITERATIONS, minit="matrix")
        return words

    def describe(self, image: Image, features: Features, vocabulary: Array) -> Array:
        """Each word's residual has unit length, so that repeated texture cannot dominate."""
        sums, counts = _pool(features.descriptors, vocabulary)
        residuals = sums - counts * vocabulary
        residuals /= np.maximum(np.linalg.norm(residuals, axis=1, keepdims=True), 1e-6)
        return (residuals.ravel() / max(np.linalg.norm(residuals), 1e-6)).astype(np.float32)


def nearest_words(descriptors: Array, words: Array) -> Array:
    """The row (N,) of `words` (C, D) that is nearest to each descriptor (N, D)."""
    return (descriptors @ words.T - (words**2).sum(axis=1) / 2).argmax(axis=1)


def _pool(descriptors: Array, words: Array) -> tuple[Array, Array]:
    """The sum (C, D) and the count (C, 1) of the descriptors nearest to each word."""
    nearest = nearest_words(descriptors, words)
    members = (nearest == np.arange(len(words))[:, None]).astype(np.float32)
    return members @ descriptors, members.sum(axis=1, keepdims=True)
