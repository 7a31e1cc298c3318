"""Sub-pixel Shi-Tomasi corners, spread over the image and clear of its noise."""

import cv2
import numpy as np

from gmmloc_ros.arrays import Array, Image

_BORDER_PX = 5
_CELL_PX = 64
_SUPPRESSION = np.ones((7, 7), np.uint8)
_NOISE_RESPONSE = 0.45
"""Just above the strongest response in a megapixel of white noise of unit variance."""
_LEAST_NOISE = 0.6
"""Grey levels. Rounding and compression leave this much even where no noise can be measured."""
_SCARCE = 150
"""With fewer corners the image is taken as dark or blurred, and searched at half size too."""


def detect_corners(image: Image, count: int, mask: Image | None = None) -> Array:
    """Up to `count` float32 pixels (N, 2), best first, and only where `mask` is not zero."""
    grey = image.astype(np.float32)
    noise = _noise_sigma(image)
    pixels, responses = _peaks(grey, _NOISE_RESPONSE * noise**2)
    if len(pixels) < _SCARCE and min(image.shape) >= 2:
        # Halving averages the noise down and makes blurred edges twice as steep.
        coarse, strengths = _peaks(cv2.pyrDown(grey), _NOISE_RESPONSE * (noise / 2) ** 2)
        coarse *= 2
        apart = (np.abs(coarse[:, None] - pixels[None]).max(axis=2) > 5).all(axis=1)
        pixels = np.concatenate([pixels, coarse[apart]])
        responses = np.concatenate([responses, strengths[apart] / 16])
    if mask is not None:
        columns, rows = np.rint(pixels).astype(int).T
        allowed = mask[rows, columns] != 0
        pixels, responses = pixels[allowed], responses[allowed]
    return pixels[_spread(pixels, responses)[: max(count, 0)]]


def _noise_sigma(image: Image) -> float:
    """From the median of a filter that cancels edges and ramps, on every fourth pixel and row."""
    second = np.array([1, -2, 1], np.float32)
    rest = np.abs(cv2.sepFilter2D(image, cv2.CV_16S, second, second)[::4, ::4])
    unclipped = rest[(image[::4, ::4] > 0) & (image[::4, ::4] < 255)]
    median = float(np.median(unclipped)) if len(unclipped) else 0.0
    return max(median / (6 * 0.6745), _LEAST_NOISE)


def _peaks(grey: Array, least_response: float) -> tuple[Array, Array]:
    """Sub-pixel local maxima (N, 2) of the smaller eigenvalue, and its values (N,) there."""
    response = cv2.cornerMinEigenVal(cv2.GaussianBlur(grey, (7, 7), 1.0), 3)
    is_peak = response >= np.maximum(cv2.dilate(response, _SUPPRESSION), least_response)
    rows, columns = np.divmod(np.flatnonzero(is_peak), grey.shape[1])
    inside = (rows >= _BORDER_PX) & (rows < grey.shape[0] - _BORDER_PX)
    inside &= (columns >= _BORDER_PX) & (columns < grey.shape[1] - _BORDER_PX)
    rows, columns = rows[inside], columns[inside]
    # Of equal neighbours only the first is kept; the parabola moves it between them.
    first = ~(is_peak[rows, columns - 1] | is_peak[rows - 1, columns])
    first &= ~(is_peak[rows - 1, columns - 1] | is_peak[rows - 1, columns + 1])
    rows, columns = rows[first], columns[first]
    peak = response[rows, columns]
    u = columns + _vertex(response[rows, columns - 1], peak, response[rows, columns + 1])
    v = rows + _vertex(response[rows - 1, columns], peak, response[rows + 1, columns])
    return np.stack([u, v], axis=1).astype(np.float32), peak


def _vertex(before: Array, peak: Array, after: Array) -> Array:
    """Where the parabola through three samples peaks, relative to the middle one."""
    return (after - before) / np.maximum(2 * (2 * peak - before - after), 1e-12)


def _spread(pixels: Array, responses: Array) -> Array:
    """An order by contrast, in which the n-th corner of a cell counts for one n-th of its own."""
    column, row = (pixels // _CELL_PX).astype(np.int64).T
    cells = row * 2**16 + column
    order = np.lexsort((-responses, cells))
    ranks = np.arange(len(order)) - np.searchsorted(cells[order], cells[order])
    return order[np.argsort(-np.sqrt(responses[order]) / (1 + ranks), kind="stable")]
