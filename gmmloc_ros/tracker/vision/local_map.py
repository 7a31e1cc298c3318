"""The prior landmarks around the present view, in the order in which to try them."""

import numpy as np

from gmmloc_ros.arrays import Array, Pose, compiled, read_only
from gmmloc_ros.estimation.tangent import transformed
from gmmloc_ros.estimation.visibility import MARGIN, NOTHING_SEEN, visible_landmarks
from gmmloc_ros.geometry.camera import Camera
from gmmloc_ros.geometry.lens import HEIGHT, WIDTH, project_point
from gmmloc_ros.geometry.poses import invert, separation
from gmmloc_ros.maps.structure import VisualStructure

_STALE_M, _STALE_RAD = 0.15, 0.17
_TRACKED_BONUS, _MISS_PENALTY, _LARGEST_PENALTY = -0.3, 0.25, 1.5
_SPARE = 4  # candidates for each try: cells shift with the view, and not every patch suits it
_GRADES, _GRADES_PER_COST = 256, 50


class LocalMap:
    """A landmark that was just matched goes first. One that was missed gives way to others."""

    def __init__(self, structure: VisualStructure, camera: Camera, keyframes: int) -> None:
        self._structure, self._camera, self._keyframes = structure, camera, keyframes
        margin_rad = MARGIN * min(camera.width, camera.height) / camera.focal_px
        self._stale_rad = min(margin_rad, _STALE_RAD)
        self._penalties = np.zeros(len(structure.landmark_points), np.float32)
        self._ranked_at: Pose | None = None
        self._rows, self._costs = np.empty(0, np.int64), np.empty(0)
        self._cells = np.empty(0, np.int32)
        self._seen = NOTHING_SEEN

    def candidates(self, map_from_camera: Pose, cell_px: float, tries: int) -> Array:
        """Enough of the best ones for so many tries in each cell of the image."""
        if self._is_stale(map_from_camera):
            self._penalties[self._rows] *= 0.8
            self._ranked_at = map_from_camera
            self._rows, self._costs = visible_landmarks(
                self._structure, self._camera, map_from_camera, self._keyframes, self._seen
            )
            points, pose = read_only(self._structure.landmark_points), invert(map_from_camera)
            self._cells = _cells_of(self._camera.lens, pose, points, self._rows, cell_px)
        most = _SPARE * tries
        return _best_of_each_cell(self._rows, self._costs, self._cells, self._penalties, most)

    def remember(self, matched: Array, missed: Array) -> None:
        worse = np.maximum(self._penalties[missed], 0) + _MISS_PENALTY
        self._penalties[missed] = np.minimum(worse, _LARGEST_PENALTY)
        self._penalties[matched], self._seen = _TRACKED_BONUS, matched

    def prefer(self, landmarks: Array) -> None:
        """Take in the landmarks of a fix, which may be of another place."""
        self._penalties[landmarks] = _TRACKED_BONUS
        self._seen, self._ranked_at = np.union1d(self._seen, landmarks), None

    def _is_stale(self, map_from_camera: Pose) -> bool:
        if self._ranked_at is None:
            return True
        distance, angle = separation(self._ranked_at, map_from_camera)
        return distance > _STALE_M or angle > self._stale_rad


@compiled
def _cells_of(lens: Array, pose: Pose, points: Array, rows: Array, cell_px: float) -> Array:
    """The number of each landmark's cell, in a grid twice as wide and high as the image."""
    width, height = 2 * lens[WIDTH], 2 * lens[HEIGHT]
    cells, columns = np.empty(len(rows), np.int32), int(width / cell_px) + 1
    for n in range(len(rows)):
        x, y, z = transformed(pose, points, rows[n])
        u, v = project_point(lens, x, y, z)[1:3]
        u, v = min(max(u + width / 4, 0.0), width), min(max(v + height / 4, 0.0), height)
        cells[n] = int(v / cell_px) * columns + int(u / cell_px)
    return cells


@compiled
def _best_of_each_cell(
    rows: Array, costs: Array, cells: Array, penalties: Array, most: int
) -> Array:
    """Up to so many of each cell's `rows`, all in the order of their penalized costs."""
    grades, starts, last_cell = np.empty(len(rows), np.int32), np.zeros(_GRADES + 1, np.int64), 0
    for n in range(len(rows)):
        grade = _GRADES_PER_COST * (costs[n] + penalties[rows[n]] - _TRACKED_BONUS)
        grades[n] = max(grade, 0.0) if grade < _GRADES else _GRADES - 1  # and so for NaN
        starts[grades[n] + 1] += 1
        last_cell = max(last_cell, cells[n])
    for grade in range(_GRADES):
        starts[grade + 1] += starts[grade]
    order = np.empty(len(rows), np.int32)
    for n in range(len(rows)):  # a counting sort
        order[starts[grades[n]]] = n
        starts[grades[n]] += 1
    best, taken, count = np.empty(len(rows), np.int64), np.zeros(last_cell + 1, np.int32), 0
    for row in order:
        best[count] = rows[row]
        taken[cells[row]] += 1
        count += taken[cells[row]] <= most
    return best[:count]
