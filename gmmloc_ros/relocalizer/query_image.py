"""An image that is being looked for, described no further than the search needs."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gmmloc_ros.arrays import Array, Image
from gmmloc_ros.config import Settings
from gmmloc_ros.estimation.measuring import make_pyramid
from gmmloc_ros.features.base import Describer, Features
from gmmloc_ros.relocalizer.retrieval import KeyframeIndex

_SIDE_MULTIPLE_PX = 32  # the network would pad a part to this anyway


@dataclass(frozen=True)
class Description:
    """Local features, and the map's keyframes (K,) `ranked` by global descriptor."""

    features: Features
    ranked: Array


class QueryImage:
    def __init__(
        self, image: Image, describer: Describer, index: KeyframeIndex, settings: Settings
    ) -> None:
        self._image, self._describer, self._index = image, describer, index
        self._share = settings.relocalizer.quick_share
        self._middle_features = math.ceil(self._share * settings.features.max_keypoints)
        self.pyramid = make_pyramid(image)

    @cached_property
    def middle(self) -> Description:
        """Of a crop. A smaller copy would be as quick, but descriptors do not survive the scale."""
        shape = np.array(self._image.shape)
        blocks = np.rint(shape * math.sqrt(self._share) / _SIDE_MULTIPLE_PX).astype(int)
        height, width = np.minimum(blocks.clip(min=1) * _SIDE_MULTIPLE_PX, shape)
        top, left = (shape - (height, width)) // 2
        crop = np.ascontiguousarray(self._image[top : top + height, left : left + width])
        found, best = self._describer.extractor.extract(crop), slice(self._middle_features)
        pixels = found.pixels[best] + np.array([left, top], np.float32)
        return self._describe(crop, Features(pixels, found.descriptors[best]))

    @cached_property
    def whole(self) -> Description:
        return self._describe(self._image, self._describer.extractor.extract(self._image))

    def _describe(self, image: Image, features: Features) -> Description:
        pooled = self._describer.retrieval.describe(image, features, self._index.vocabulary)
        return Description(features, self._index.ranked(pooled))
