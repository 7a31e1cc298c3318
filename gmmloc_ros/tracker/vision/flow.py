"""Optical flow on half-size images: coarse and far-reaching, for patch alignment to finish."""

import cv2
import numpy as np

from gmmloc_ros.arrays import Array, Image
from gmmloc_ros.estimation.measuring import Pyramid

_WINDOW_PX, _LEVELS = 13, 2
_RETURN_PX = 0.5
_CRITERIA = (cv2.TERM_CRITERIA_COUNT | cv2.TERM_CRITERIA_EPS, 12, 0.05)


def follow(before: Pyramid, after: Pyramid, pixels: Array, guesses: Array) -> tuple[Array, Array]:
    """Where `pixels` (N, 2) went, starting from `guesses` (NaN for none), and which were kept."""
    if not len(pixels):
        return np.empty((0, 2)), np.empty(0, bool)
    first, second = before[1], after[1]
    if first.shape != second.shape:
        return np.array(pixels, float), np.zeros(len(pixels), bool)
    starts = np.where(abs(guesses) < 1e5, guesses, pixels)
    ends, kept = _flow(first, second, pixels / 2, starts / 2, _LEVELS)
    return 2 * ends, kept


def follow_finely(before: Pyramid, after: Pyramid, pixels: Array) -> tuple[Array, Array]:
    """As `follow`, with no guess, finished at full size, and kept only if the way back agrees."""
    guesses, kept = follow(before, after, pixels, pixels)
    if not kept.any():
        return guesses, kept
    ends, found = _flow(before[0], after[0], pixels, guesses, 0)
    returns, found_back = _flow(after[0], before[0], ends, pixels + ends - guesses, 0)
    return ends, kept & found & found_back & (np.abs(returns - pixels).max(axis=1) < _RETURN_PX)


def _flow(
    first: Image, second: Image, pixels: Array, guesses: Array, levels: int
) -> tuple[Array, Array]:
    gain = cv2.mean(second)[0] / max(cv2.mean(first)[0], 1.0)  # exposure changes between images
    ends, kept, _ = cv2.calcOpticalFlowPyrLK(
        cv2.convertScaleAbs(first, alpha=gain),
        second,
        pixels.astype(np.float32),
        guesses.astype(np.float32),
        winSize=(_WINDOW_PX, _WINDOW_PX),
        maxLevel=levels,
        criteria=_CRITERIA,
        flags=cv2.OPTFLOW_USE_INITIAL_FLOW,
        minEigThreshold=1e-5,
    )
    return ends.reshape(-1, 2).astype(float), kept.ravel() == 1
