"""What is fixed to the camera, such as propeller guards or a projector's dots.

It matches perfectly between any two images and says that the camera never moved.
"""

import logging
from collections.abc import Sequence
from dataclasses import dataclass

import cv2
import numpy as np

from gmmloc_ros.arrays import Array, Image
from gmmloc_ros.features.base import Extractor, Features

_log = logging.getLogger(__name__)
SAMPLES = 32
"""Images that are enough to find an overlay, if they are spread over a recording."""
_LEAST_SAMPLES = 10
_DISTINCT_GREYS = 6.0  # mean change of a thumbnail that makes an image another view
_LEAST_DETAIL = 6  # grey levels that three quarters of the images must agree on
_LEAST_SHARE, _MOST_SHARE = 2e-4, 0.5  # of the image; more is a scene that hardly moved
_STEADY = 0.15  # an opaque pixel's spread over time, as a share of the usual one
_DETAIL_PX, _MARGIN_PX = 7, 8


@dataclass(frozen=True)
class Overlay:
    """The int16 `pattern` (H, W) that is added to the scene, and the mask (H, W) that hides it."""

    pattern: Array
    hidden: Array

    def removed_from(self, image: Image) -> Image:
        """The image without the pattern, and with a smooth filling where the scene is hidden."""
        if image.shape != self.pattern.shape:
            return image
        clean = np.where(image < 255, image - self.pattern, 255).clip(0, 255).astype(np.float32)
        if self.hidden.any():
            shown, size = (~self.hidden).astype(np.float32), (8 * _MARGIN_PX + 1,) * 2
            sums, counts = cv2.blur(clean * shown, size), cv2.blur(shown, size)
            clean[self.hidden] = ((sums + 1e-2 * clean.mean()) / (counts + 1e-2))[self.hidden]
        return clean.astype(np.uint8)

    def clear_of(self, pixels: Array) -> Array:
        """Which pixels (N, 2) lie well away from what hides the scene."""
        near = _widened(self.hidden, _MARGIN_PX)
        columns, rows = np.rint(pixels).astype(int).T
        return ~near[rows.clip(0, near.shape[0] - 1), columns.clip(0, near.shape[1] - 1)]


def find_overlay(images: Sequence[Image]) -> Overlay | None:
    """The detail that one camera's images share, however it was turned. None if there is none."""
    stack = _distinct(images)
    if len(stack) < _LEAST_SAMPLES:
        return None
    details = np.array(
        [image - cv2.medianBlur(image, _DETAIL_PX).astype(np.int16) for image in stack]
    )
    low, middle, high = _quartiles(details)
    dark, _, bright = _quartiles(np.array(stack))
    spread = cv2.medianBlur(bright - dark, 3)
    steady = (spread < _STEADY * np.median(spread)) & (bright < 250)
    # An opaque thing reaches in from the rim, and has a sharp outline that a plain wall lacks.
    outline = steady & (cv2.dilate(spread, np.ones((5, 5), np.uint8)) > np.median(spread) / 2)
    labels = cv2.connectedComponents(steady.astype(np.uint8))[1]
    lengths = np.bincount(labels[outline], minlength=labels.max() + 1)
    rim = np.concatenate([labels[0], labels[-1], labels[:, 0], labels[:, -1]])
    is_attached = np.bincount(rim, minlength=len(lengths)) > 0
    hidden = _widened(steady & (is_attached & (lengths > 4 * _MARGIN_PX))[labels], 1)
    marked = (low > _LEAST_DETAIL) | (high < -_LEAST_DETAIL)
    if not _LEAST_SHARE < (marked | hidden).mean() < _MOST_SHARE:
        return None
    _log.info(f"{(marked | hidden).mean():.1%} of the image is fixed to the camera, and is masked")
    return Overlay(middle * (_widened(marked, 1) & ~_widened(hidden, 2)), hidden)


def scene_features(image: Image, overlay: Overlay | None, extractor: Extractor) -> Features:
    """The features of an image from which the overlay was removed, but for those at its edge."""
    features = extractor.extract(image)
    if overlay is None:
        return features
    clear = overlay.clear_of(features.pixels)
    return Features(features.pixels[clear], features.descriptors[clear])


def _distinct(images: Sequence[Image]) -> list[Image]:
    """Those of the first one's size that differ from all before. A camera at rest gives one."""
    kept: list[Image] = []
    thumbnails: list[Array] = []
    for image in images:
        thumbnail = cv2.resize(image, (32, 24), interpolation=cv2.INTER_AREA).astype(np.float32)
        thumbnail -= thumbnail.mean()
        is_new = all(abs(thumbnail - other).mean() > _DISTINCT_GREYS for other in thumbnails)
        if is_new and image.shape == images[0].shape:
            kept.append(image)
            thumbnails.append(thumbnail)
    return kept


def _quartiles(stack: Array) -> Array:
    """The three quartiles (3, H, W) of each pixel of images (N, H, W), in their type."""
    ordered = np.sort(np.moveaxis(stack, 0, -1).astype(np.int32), axis=-1)
    ranks = [len(stack) // 4, len(stack) // 2, len(stack) - 1 - len(stack) // 4]
    return np.moveaxis(ordered[..., ranks], -1, 0).astype(stack.dtype, order="C")


def _widened(mask: Array, by_px: int) -> Array:
    return cv2.dilate(mask.astype(np.uint8), np.ones((2 * by_px + 1,) * 2, np.uint8)) > 0
