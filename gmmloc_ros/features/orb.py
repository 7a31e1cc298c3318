"""ORB, for the paper's ORB-Loc row."""

import cv2
import numpy as np

from gmmloc_ros.arrays import Image
from gmmloc_ros.features.base import Features

_BITS = 256
_MOST_DIFFERING_BITS = 64
_FAST_THRESHOLD = 7  # grey levels; low, since the strongest corners are kept anyway


class Orb:
    """Each bit is stored as a sign, so that a cosine is a Hamming distance in other units."""

    name = "orb"
    weights_hash = ""
    min_similarity = 1 - 2 * _MOST_DIFFERING_BITS / _BITS

    def __init__(self, max_keypoints: int) -> None:
        self._max_keypoints = max_keypoints

    def extract(self, image: Image) -> Features:
        detector = cv2.ORB.create(self._max_keypoints, fastThreshold=_FAST_THRESHOLD)
        keypoints, packed = detector.detectAndCompute(image, None)
        if not keypoints:
            return Features(np.empty((0, 2), np.float32), np.empty((0, _BITS), np.float32))
        responses = np.array([keypoint.response for keypoint in keypoints])
        order = np.argsort(-responses, kind="stable")[: self._max_keypoints]
        pixels = np.array([keypoint.pt for keypoint in keypoints], np.float32)
        signs = 2 * np.unpackbits(np.asarray(packed, np.uint8), axis=1).astype(np.float32) - 1
        return Features(pixels[order], signs[order] / np.float32(np.sqrt(_BITS)))
