"""A sheet of procedural texture that never repeats, and its division among surfaces."""

import cv2
import numpy as np

from gmmloc_ros.arrays import Array, Image

TEXEL_M = 0.006
LEVELS = 5
_SHEET_WIDTH = 2048
_GUTTER = 2**LEVELS
_SHAPES = ((70, 14_000), (30, 3_500), (12, 1_100), (6, 450))  # radius, texels for each shape


def allot(sizes_m: Array) -> tuple[Array, tuple[int, int]]:
    """A corner (N, 2) in texels for each surface (N, 2), and the sheet's height and width."""
    sizes = np.ceil(sizes_m / TEXEL_M).astype(int) + _GUTTER
    corners = np.empty(sizes.shape)
    left = top = bottom = _GUTTER
    for index in np.argsort(-sizes[:, 1], kind="stable"):
        if left + sizes[index, 0] > _SHEET_WIDTH:
            left, top = _GUTTER, bottom
        corners[index] = left, top
        left, bottom = left + sizes[index, 0], max(bottom, top + sizes[index, 1])
    return corners, (int(bottom // _GUTTER + 1) * _GUTTER, _SHEET_WIDTH)


def paint(shape: tuple[int, int], random: np.random.Generator) -> Image:
    """Overlapping polygons of several sizes under a cloudy shade."""
    height, width = shape
    sheet = np.full(shape, 128, np.uint8)
    for radius, texels in _SHAPES:
        count = height * width // texels
        angles = np.pi / 2 * (np.arange(4) + random.uniform(-0.45, 0.45, (count, 4)))
        angles += random.uniform(0, np.pi, (count, 1))
        spokes = np.stack([np.cos(angles), np.sin(angles)], axis=-1)
        spokes *= radius * random.uniform(0.3, 1.5, (count, 4, 1))
        polygons = random.uniform(0, (width, height), (count, 1, 2)) + spokes
        greys = random.integers(25, 230, count).tolist()
        for polygon, grey in zip(polygons.astype(np.int32), greys, strict=True):
            cv2.fillConvexPoly(sheet, polygon, (grey,))
    clouds = random.normal(0, 12, (height // 16, width // 16)).astype(np.float32)
    shade = cv2.resize(clouds, (width, height), interpolation=cv2.INTER_CUBIC)
    return cv2.GaussianBlur(cv2.add(sheet, shade, dtype=cv2.CV_8U), (5, 5), 0.9)


def mipmaps(sheet: Image) -> tuple[Array, Array]:
    """Ever smaller copies of the sheet in one flat array, and each one's start and width (5, 2)."""
    levels = [sheet]
    while len(levels) < LEVELS:
        levels.append(cv2.pyrDown(levels[-1]))
    starts = np.cumsum([0] + [level.size for level in levels[:-1]])
    widths = [level.shape[1] for level in levels]
    return np.concatenate([level.ravel() for level in levels]), np.column_stack([starts, widths])
