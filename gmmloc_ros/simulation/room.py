"""A furnished room made of papered boxes, and a laser scan of it."""

from dataclasses import dataclass, replace

import numpy as np

from gmmloc_ros.arrays import Array
from gmmloc_ros.simulation import wallpaper

ROOM_SIZE_M = (5.0, 4.2, 2.6)
_INTRUDER_SIZE_M = np.array([0.15, 1.0, 1.8])
_INTRUDER_PERIOD_S = 6.0
_FACE_AXES = np.array([[1, 2], [1, 2], [0, 2], [0, 2], [0, 1], [0, 1]])


@dataclass(frozen=True, eq=False)
class Room:
    """Boxes (B, 2, 3) as lowest and highest corner, about the middle of the floor at `origin`.

    The first box is the room itself, seen from inside. Faces are in the order of their normals
    -x, +x, -y, +y, -z, +z, and `papers` (B + 1, 6, 2) says where each is cut from the texture. The
    last row is kept for the moving object.
    """

    origin: Array
    boxes: Array
    papers: Array
    texture: Array
    levels: Array
    intruder_x_m: float | None = None

    def with_box_moved(self, distance_m: float = 0.4) -> "Room":
        """The cupboard at the +x wall pulled into the room, as after a scan or a mapping flight."""
        boxes = self.boxes.copy()
        boxes[1, :, 0] -= distance_m
        return replace(self, boxes=boxes)

    def with_moving_object(self, x_m: float = 1.3) -> "Room":
        """A door-sized board that slides to and fro along y, at 1.6 m/s at most."""
        return replace(self, intruder_x_m=x_m)

    def boxes_at(self, time_s: float) -> Array:
        """All boxes (B or B + 1, 2, 3) at a moment, about the origin."""
        if self.intruder_x_m is None:
            return self.boxes
        y = -1.5 * np.cos(2 * np.pi * time_s / _INTRUDER_PERIOD_S) - _INTRUDER_SIZE_M[1] / 2
        low = np.array([self.intruder_x_m, y, 0.1])
        return np.concatenate([self.boxes, [[low, low + _INTRUDER_SIZE_M]]])

    def scan(self, spacing_m: float = 0.025, noise_m: float = 0.002, seed: int = 0) -> Array:
        """Points (N, 3) in the map on every exposed surface that stands still."""
        random = np.random.default_rng(seed)
        clouds = []
        for index, (low, high) in enumerate(self.boxes):
            for face, axes in enumerate(_FACE_AXES):
                count = int(np.prod((high - low)[axes]) / spacing_m**2)
                points = random.uniform(low, high, (count, 3))
                points[:, face // 2] = (high if (face % 2 == 1) == (index > 0) else low)[face // 2]
                lift = np.eye(3)[face // 2] * (0.001 if face % 2 else -0.001)
                clouds.append(points[self._is_free(points + lift)])
        cloud = np.concatenate(clouds)
        return cloud + self.origin + random.normal(0, noise_m, cloud.shape)

    def _is_free(self, points: Array) -> Array:
        within = (points[:, None] > self.boxes[:, 0]) & (points[:, None] < self.boxes[:, 1])
        inside = np.asarray(within.all(axis=2))
        return inside[:, 0] & ~inside[:, 1:].any(axis=1)


def make_room(
    seed: int = 0, origin: tuple[float, float, float] = (0, 0, 0), twin_walls: bool = False
) -> Room:
    """Each seed has its own furniture and paper. `twin_walls` makes the ±x walls look alike."""
    random = np.random.default_rng(seed)
    size = np.array(ROOM_SIZE_M)
    shell = np.array([size * (-0.5, -0.5, 0), size * (0.5, 0.5, 1)])
    boxes = np.array([shell, *_furniture(shell, random)])
    extents = np.vstack([boxes[:, 1] - boxes[:, 0], _INTRUDER_SIZE_M])
    corners, shape = wallpaper.allot(extents[:, _FACE_AXES].reshape(-1, 2))
    papers = corners.reshape(-1, 6, 2)
    if twin_walls:
        papers[0, 1] = papers[0, 0]
    texture, levels = wallpaper.mipmaps(wallpaper.paint(shape, random))
    return Room(np.array(origin, float), boxes, papers, texture, levels)


def _furniture(shell: Array, random: np.random.Generator) -> list[Array]:
    """Pieces against the walls, which leaves the middle free to fly in."""
    places = [(0, 1, 0.7, 1.8), (0, 1, -0.9, 0.8), (0, 0, -0.5, 1.1)]
    places += [(1, 1, -1.1, 1.9), (1, 1, 0.6, 0.7), (1, 0, 0.9, 1.4), (1, 0, -0.8, 0.6)]
    pieces = []
    for axis, side, along_m, height_m in places:
        depth, width = random.uniform(0.35, 0.6), random.uniform(0.7, 1.1)
        wall = shell[side, axis]
        box = np.zeros((2, 3))
        box[:, axis] = (wall - depth, wall) if side else (wall, wall + depth)
        box[:, 1 - axis] = along_m + random.uniform(-0.2, 0.2) + np.array([-width, width]) / 2
        box[1, 2] = height_m * random.uniform(0.85, 1.15)
        pieces.append(box)
    return pieces
