"""The interface that every extractor implements."""

from dataclasses import dataclass
from typing import Protocol

from gmmloc_ros.arrays import Array, Image


@dataclass(frozen=True)
class Features:
    """Best first: float32 `pixels` (N, 2) and unit float32 `descriptors` (N, D)."""

    pixels: Array
    descriptors: Array


@dataclass(frozen=True)
class FeatureSpec:
    """Which networks described a map. A hash is SHA-256 in hex, or empty without weights."""

    extractor: str
    extractor_hash: str
    retrieval: str
    retrieval_hash: str


class Extractor(Protocol):
    """Local features. `min_similarity` is the least cosine at which two descriptors may match."""

    name: str
    weights_hash: str
    min_similarity: float

    def extract(self, image: Image) -> Features: ...


class Retrieval(Protocol):
    """One global descriptor for an image, in two steps so that a map can be read in one pass."""

    name: str
    weights_hash: str

    def fit_vocabulary(self, descriptors: Array) -> Array:
        """A float32 vocabulary (C, D) from local descriptors (N, D); (0, 0) if it needs none."""
        ...

    def describe(self, image: Image, features: Features, vocabulary: Array) -> Array:
        """A unit float32 vector (G,); zero for an image with nothing in it."""
        ...


@dataclass(frozen=True)
class Describer:
    """The pair of networks that belong to one map."""

    extractor: Extractor
    retrieval: Retrieval

    @property
    def spec(self) -> FeatureSpec:
        local, whole = self.extractor, self.retrieval
        return FeatureSpec(local.name, local.weights_hash, whole.name, whole.weights_hash)
