"""Images of a room through any camera model, by casting one ray for each pixel."""

import math
from functools import lru_cache

import numpy as np

from gmmloc_ros.arrays import Array, Image, Pose, compiled
from gmmloc_ros.geometry.camera import Camera
from gmmloc_ros.simulation.room import Room
from gmmloc_ros.simulation.wallpaper import LEVELS, TEXEL_M

_FACE_LIGHT = (0.95, 0.95, 0.85, 0.85, 1.0, 0.75)


def render(
    room: Room, camera: Camera, map_from_camera: Pose, time_s: float = 0.0
) -> tuple[Image, Array]:
    """The noiseless image, and each pixel's range in metres; both 0 where the lens has no ray."""
    image = np.zeros((camera.height, camera.width), np.uint8)
    ranges = np.zeros(image.shape, np.float32)
    rotation = np.ascontiguousarray(map_from_camera[:3, :3])
    boxes = room.boxes_at(time_s) - (map_from_camera[:3, 3] - room.origin)
    footprint = 1 / (camera.focal_px * TEXEL_M)
    surfaces = (room.papers, room.texture, room.levels)
    _cast(_bearings(camera), rotation, boxes, *surfaces, footprint, image, ranges)
    return image, ranges


@lru_cache(maxsize=8)
def _bearings(camera: Camera) -> Array:
    pixels = np.stack(np.meshgrid(np.arange(camera.width), np.arange(camera.height)), axis=-1)
    return camera.unproject(pixels.reshape(-1, 2)).reshape(camera.height, camera.width, 3)


@compiled
def _cast(
    bearings: Array,
    r: Array,
    boxes: Array,
    papers: Array,
    texture: Array,
    levels: Array,
    footprint: float,
    image: Image,
    ranges: Array,
) -> None:
    """`boxes` are about the camera; `footprint` is the texels that a pixel covers at 1 m."""
    for row in range(image.shape[0]):
        for column in range(image.shape[1]):
            a, b, c = bearings[row, column, 0], bearings[row, column, 1], bearings[row, column, 2]
            if math.isnan(a):
                continue
            x = r[0, 0] * a + r[0, 1] * b + r[0, 2] * c
            y = r[1, 0] * a + r[1, 1] * b + r[1, 2] * c
            z = r[2, 0] * a + r[2, 1] * b + r[2, 2] * c
            i, j, k = int(x < 0), int(y < 0), int(z < 0)  # the side at which a ray enters a box
            ix, iy, iz = 1 / x, 1 / y, 1 / z
            hit = 0
            tx, ty, tz = boxes[0, 1 - i, 0] * ix, boxes[0, 1 - j, 1] * iy, boxes[0, 1 - k, 2] * iz
            t = min(tx, ty, tz)
            for n in range(1, len(boxes)):
                ex, ey = boxes[n, i, 0] * ix, boxes[n, j, 1] * iy
                if ex >= t or ey >= t:
                    continue
                ez = boxes[n, k, 2] * iz
                entry = max(ex, ey, ez)
                if not 0 < entry < t:
                    continue
                ox, oy = boxes[n, 1 - i, 0] * ix, boxes[n, 1 - j, 1] * iy
                if entry <= min(ox, oy, boxes[n, 1 - k, 2] * iz):
                    hit, t, tx, ty, tz = n, entry, ex, ey, ez
            # Paper runs the same way round on every upright face, so twins are not mirrored.
            if t == tx:
                face, slant, v = i, abs(x), t * z - boxes[hit, 0, 2]
                u = t * y - boxes[hit, 0, 1] if i else boxes[hit, 1, 1] - t * y
            elif t == ty:
                face, slant, v = 2 + j, abs(y), t * z - boxes[hit, 0, 2]
                u = boxes[hit, 1, 0] - t * x if j else t * x - boxes[hit, 0, 0]
            else:
                face, slant = 4 + k, abs(z)
                u, v = t * x - boxes[hit, 0, 0], t * y - boxes[hit, 0, 1]
            u, v = papers[hit, face, 0] + u / TEXEL_M, papers[hit, face, 1] + v / TEXEL_M
            if not (t > 0 and u >= 0 and v >= 0):  # the camera is outside the room
                continue
            size, level = max(0.8 * t * footprint / math.sqrt(slant), 1.0), 0
            while size >= 2 and level < LEVELS - 2:
                size, level, u, v = size / 2, level + 1, u / 2, v / 2
            blend = min(size - 1, 1.0)
            grey = (1 - blend) * _sample(texture, levels[level, 0], levels[level, 1], u, v)
            if blend > 0:
                start, width = levels[level + 1, 0], levels[level + 1, 1]
                grey += blend * _sample(texture, start, width, u / 2, v / 2)
            image[row, column], ranges[row, column] = int(grey * _FACE_LIGHT[face] + 0.5), t


@compiled
def _sample(texture: Array, start: int, width: int, u: float, v: float) -> float:
    column, row = int(u), int(v)
    s, t = u - column, v - row
    at = min(start + row * width + column, len(texture) - width - 2)
    upper = (1 - s) * texture[at] + s * texture[at + 1]
    lower = (1 - s) * texture[at + width] + s * texture[at + width + 1]
    return (1 - t) * upper + t * lower
