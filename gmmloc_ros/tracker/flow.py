"""Optical flow on half-size images: coarse and far-reaching, for patch alignment to finish."""

import cv2
import numpy as np

from gmmloc_ros.arrays import Array
from gmmloc_ros.estimation.measuring import Pyramid

_WINDOW_PX, _LEVELS = 13, 2
_CRITERIA = (cv2.TERM_CRITERIA_COUNT | cv2.TERM_CRITERIA_EPS, 12, 0.05)


def follow(before: Pyramid, after: Pyramid, pixels: Array, guesses: Array) -> tuple[Array, Array]:
    """Where `pixels` (N, 2) went, starting from `guesses` (NaN for none), and which were kept."""
    if not len(pixels):
        return np.empty((0, 2)), np.empty(0, bool)
    first, second = before[1], after[1]
    if first.shape != second.shape:
        return np.array(pixels, float), np.zeros(len(pixels), bool)
    gain = cv2.mean(second)[0] / max(cv2.mean(first)[0], 1.0)  # exposure changes between images
    starts = np.where(abs(guesses) < 1e5, guesses, pixels)
    ends, kept, _ = cv2.calcOpticalFlowPyrLK(
        cv2.convertScaleAbs(first, alpha=gain),
        second,
        (pixels / 2).astype(np.float32),
        (starts / 2).astype(np.float32),
        winSize=(_WINDOW_PX, _WINDOW_PX),
        maxLevel=_LEVELS,
        criteria=_CRITERIA,
        flags=cv2.OPTFLOW_USE_INITIAL_FLOW,
        minEigThreshold=1e-5,
    )
    return 2.0 * ends.reshape(-1, 2).astype(float), kept.ravel() == 1
