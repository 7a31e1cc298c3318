"""Retrieval by the votes of single features, for a view that has changed as a whole.

A global descriptor sums the whole image, so new light or new wallpaper drowns the few things that
are still as mapped. Their features still find their nearest neighbours in the map.
"""

import numpy as np

from gmmloc_ros.arrays import Array, compiled
from gmmloc_ros.features.vlad import Vlad, nearest_words
from gmmloc_ros.maps.structure import DESCRIPTOR_SCALE, VisualStructure

_NEIGHBOURS = 32
_FEW_FEATURES = 50  # keeps a keyframe with hardly any from winning on one vote
_SPENT = 0.2  # what is left of a landmark's votes once a keyframe that sees it is chosen
_VOCABULARY_SAMPLES = 10_000
_BATCH = 1024  # of the map's features, so that their cosines stay in the cache


class Voting:
    """Only descriptors of the same visual word are compared."""

    def __init__(self, structure: VisualStructure) -> None:
        self._structure, self._vocabulary = structure, structure.vocabulary
        self._words = np.zeros(len(structure.feature_landmarks), np.uint16)
        self._has_words = np.zeros(len(structure.keyframe_poses), bool)

    def choose(self, descriptors: Array, shortlist: Array, count: int) -> Array:
        """Up to `count` keyframes of the shortlist for descriptors (N, D), the likeliest first.

        Each choice spends its landmarks' votes, so that one look-alike cannot fill the list.
        """
        structure = self._structure
        features, keyframes, weights = self._votes(descriptors, shortlist)
        landmarks = structure.feature_landmarks[features]
        weights /= np.sqrt(np.diff(structure.feature_starts)[keyframes] + _FEW_FEATURES)
        chosen: list[int] = []
        while len(chosen) < count and weights.any():
            chosen.append(int(np.bincount(keyframes, weights).argmax()))
            own = keyframes == chosen[-1]
            weights[np.isin(landmarks, landmarks[own])] *= _SPENT
            weights[own] = 0
        return np.array(chosen, int)

    def _votes(self, descriptors: Array, shortlist: Array) -> tuple[Array, Array, Array]:
        """The map's features (V,) that got a vote, their keyframes, and the votes' weights."""
        structure = self._structure
        nearest, cosines = self._neighbours(descriptors, shortlist)
        # A neighbour counts by how much nearer it is than the last, which is there by chance.
        distances = np.sqrt(np.maximum(2 - 2 * cosines, 1e-6))
        weights = (1 - distances / distances[:, -1:]).ravel()
        features, voters = nearest.ravel(), np.arange(nearest.size) // _NEIGHBOURS
        keyframes = np.searchsorted(structure.feature_starts, features, "right") - 1
        # Repeated texture gets one vote for each voter and keyframe, and for each map feature.
        kept = np.unique(voters * len(self._has_words) + keyframes, return_index=True)[1]
        kept = kept[np.argsort(-weights[kept], kind="stable")]
        kept = kept[np.unique(features[kept], return_index=True)[1]]
        return features[kept], keyframes[kept], weights[kept]

    def _neighbours(self, descriptors: Array, shortlist: Array) -> tuple[Array, Array]:
        """For each descriptor, the nearest features (N, M) of its word in order, and their cosines.

        The cosine is -1 where there are too few.
        """
        self._assign_words(shortlist)
        rows = self._structure.features_of(np.sort(shortlist))
        mapped_words, words = self._words[rows], nearest_words(descriptors, self._vocabulary)
        ends = np.cumsum(np.bincount(mapped_words, minlength=len(self._vocabulary)))
        by_word = np.split(rows[np.argsort(mapped_words, kind="stable")], ends[:-1])
        nearest = np.zeros((len(descriptors), _NEIGHBOURS), np.int64)
        cosines = np.full(nearest.shape, -1.0, np.float32)
        for word in np.unique(words):
            ours = np.flatnonzero(words == word)
            scaled = (descriptors[ours] / DESCRIPTOR_SCALE).astype(np.float32)
            for start in range(0, len(by_word[word]), _BATCH):
                theirs = by_word[word][start : start + _BATCH]
                mapped = self._structure.feature_descriptors.take(theirs, axis=0)
                _keep_largest(scaled @ mapped.astype(np.float32).T, ours, theirs, nearest, cosines)
        return nearest, cosines.astype(float)

    def _assign_words(self, keyframes: Array) -> None:
        """On first use, so that opening a large map does not read all of its descriptors.

        That checks them too.
        """
        structure = self._structure
        if not len(self._vocabulary):
            count = len(self._words)
            sample = structure.descriptors_of(np.arange(0, count, count // _VOCABULARY_SAMPLES + 1))
            self._vocabulary = Vlad().fit_vocabulary(sample)
        for keyframe in keyframes[~self._has_words[keyframes]]:
            rows = structure.features_of(keyframe[None])
            self._words[rows] = nearest_words(structure.descriptors_of(rows), self._vocabulary)
            self._has_words[keyframe] = True


@compiled
def _keep_largest(batch: Array, ours: Array, theirs: Array, nearest: Array, cosines: Array) -> None:
    """Enter the cosines (N, B) between `ours` (N,) and `theirs` (B,) in the sorted lists."""
    for row, own in enumerate(ours):
        least = cosines[own, -1]
        for column in range(len(theirs)):
            value = batch[row, column]
            if value > least:
                place = _NEIGHBOURS - 1
                while place > 0 and cosines[own, place - 1] < value:
                    cosines[own, place] = cosines[own, place - 1]
                    nearest[own, place] = nearest[own, place - 1]
                    place -= 1
                cosines[own, place], nearest[own, place] = value, theirs[column]
                least = cosines[own, -1]
