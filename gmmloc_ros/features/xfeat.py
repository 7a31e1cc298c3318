"""Shi-Tomasi corners described by XFeat's dense descriptors, through ONNX Runtime."""

import math
import os

import cv2
import numpy as np

from gmmloc_ros.arrays import Array, Image, compiled
from gmmloc_ros.errors import DependencyError
from gmmloc_ros.features.base import Features
from gmmloc_ros.features.corners import detect_corners
from gmmloc_ros.features.xfeat_model import WEIGHTS_HASH, descriptor_model

_DIMENSIONS = 64
_STRIDE_PX = 8
_SIDE_MULTIPLE_PX = 32


class XFeat:
    """`extract` may be called from several threads at once."""

    name = "xfeat"
    weights_hash = WEIGHTS_HASH
    min_similarity = 0.7

    def __init__(self, max_keypoints: int, provider: str, threads: int) -> None:
        os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")  # its wheels upload usage by default
        import onnxruntime

        available = onnxruntime.get_available_providers()
        if provider not in available:
            raise DependencyError(
                f"features.provider is '{provider}', but this ONNX Runtime has only "
                f"{', '.join(available)}"
            )
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads, options.inter_op_num_threads = max(threads, 1), 1
        options.add_session_config_entry("session.intra_op.allow_spinning", "0")
        options.add_session_config_entry("session.inter_op.allow_spinning", "0")
        options.enable_mem_pattern = False  # it would hold a second copy of the working memory
        options.log_severity_level = 3
        self._session = onnxruntime.InferenceSession(descriptor_model(), options, [provider])
        self._max_keypoints = max_keypoints

    def extract(self, image: Image) -> Features:
        pixels = detect_corners(image, self._max_keypoints)
        return Features(pixels, self.describe(image, pixels))

    def describe(self, image: Image, pixels: Array) -> Array:
        """Unit descriptors (N, 64) at float32 `pixels` (N, 2)."""
        if len(pixels) == 0:
            return np.empty((0, _DIMENSIONS), np.float32)
        # Padding keeps pixels where they are; XFeat's own resizing would not.
        below, right = (-side % _SIDE_MULTIPLE_PX for side in image.shape)
        padded = cv2.copyMakeBorder(image, 0, below, 0, right, cv2.BORDER_REPLICATE)
        mean, deviation = (float(value[0, 0]) for value in cv2.meanStdDev(image))
        standard = (padded.astype(np.float32) - mean) / max(deviation, 1.0)
        (dense,) = self._session.run(None, {"image": standard[None, None]})
        return _sample(dense[0], pixels)


@compiled
def _cubic(distance: float) -> float:
    """The bicubic kernel of torch and OpenCV, with a = -0.75."""
    d = abs(distance)
    return (1.25 * d - 2.25) * d * d + 1 if d <= 1 else -0.75 * (((d - 5) * d + 8) * d - 4)


@compiled
def _sample(dense: Array, pixels: Array) -> Array:
    """Interpolate the normalized cells of `dense` (H, W, D) at image pixels, and normalize."""
    height, width, depth = dense.shape
    result = np.zeros((len(pixels), depth), np.float32)
    for n in range(len(pixels)):
        x, y = (pixels[n, 0] + 0.5) / _STRIDE_PX - 0.5, (pixels[n, 1] + 0.5) / _STRIDE_PX - 0.5
        for row in range(math.floor(y) - 1, math.floor(y) + 3):
            for column in range(math.floor(x) - 1, math.floor(x) + 3):
                i, j = min(max(row, 0), height - 1), min(max(column, 0), width - 1)
                squares = np.float32(1e-12)
                for k in range(depth):
                    squares += dense[i, j, k] * dense[i, j, k]
                weight = np.float32(_cubic(y - row) * _cubic(x - column) / math.sqrt(squares))
                for k in range(depth):
                    result[n, k] += weight * dense[i, j, k]
        squares = np.float32(1e-12)
        for k in range(depth):
            squares += result[n, k] * result[n, k]
        for k in range(depth):
            result[n, k] /= math.sqrt(squares)
    return result
