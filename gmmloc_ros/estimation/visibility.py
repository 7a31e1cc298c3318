"""Which keyframes and landmarks a camera at some pose is likely to recognize."""

import math

import numpy as np

from gmmloc_ros.arrays import Array, Pose, compiled, read_only
from gmmloc_ros.estimation.tangent import transformed
from gmmloc_ros.geometry.camera import Camera
from gmmloc_ros.geometry.lens import HEIGHT, WIDTH, project_point
from gmmloc_ros.geometry.poses import invert
from gmmloc_ros.maps.structure import VisualStructure

NOTHING_SEEN = np.empty(0, np.int64)
_FREE_OFFSET_RAD = 0.45  # a view this far off axis still lies in the image
_TRUSTED_KEYFRAMES, _LEAST_SEEN = 4, 12
MARGIN = 0.15  # of the image's size, so that one ranking serves a few images
_ZOOM_COST, _PIXEL_COST = 0.6, 0.7  # for each factor of e in range, and each pixel of error
_LARGEST_ERROR_PX = 2.0
_LARGEST_TURN = 1.1  # the chord between the two rays


def rank_keyframes(poses: Array, depths_m: Array, map_from_camera: Pose, count: int) -> Array:
    """The keyframes that look at what this camera sees, from the most similar place first."""
    axes = poses[:, :3, 2]
    rays = poses[:, :3, 3] + axes * depths_m[:, None] - map_from_camera[:3, 3]
    ranges = np.maximum(np.linalg.norm(rays, axis=1), 1e-6)
    offset = np.arccos((rays @ map_from_camera[:3, 2] / ranges).clip(-1, 1))
    turn = np.arccos((np.einsum("ki,ki->k", rays, axes) / ranges).clip(-1, 1))
    costs = 2 * np.maximum(offset - _FREE_OFFSET_RAD, 0) + 0.2 * offset + turn
    costs += 0.6 * abs(np.log(ranges / depths_m))
    return np.argsort(costs, kind="stable")[:count]


def visible_landmarks(
    structure: VisualStructure, camera: Camera, map_from_camera: Pose, keyframes: int, seen: Array
) -> tuple[Array, Array]:
    """Landmarks in or near the view, and for each a cost: about 0 for an ideal one, 1 if poor.

    By its pose, a keyframe behind a wall may suit the view best. So only those count that are
    joined to the landmarks `seen` (N,) from about here, or with few of these, to the best ones.
    The patches of all that are returned have been checked.
    """
    s = structure
    poses, depths_m, anchors = s.keyframe_poses, s.keyframe_depths_m, s.patch_keyframes[seen]
    if len(seen) < _LEAST_SEEN:
        guessed = rank_keyframes(poses, depths_m, map_from_camera, _TRUSTED_KEYFRAMES)
        anchors = np.append(anchors, guessed)
    anchors = np.unique(anchors)
    joined = np.unique(np.concatenate([anchors, *map(s.neighbours_of, anchors.tolist())]))
    nearby = joined[rank_keyframes(poses[joined], depths_m[joined], map_from_camera, keyframes)]
    starts, observed = read_only(s.keyframe_starts), read_only(s.observation_landmarks)
    points, covariances = read_only(s.landmark_points), read_only(s.landmark_covariances)
    rows = _observed_by(nearby.astype(np.int64), starts, observed, len(points))
    rows = _near_the_view(camera.lens, invert(map_from_camera), points, rows)
    origin, patch_keyframes = map_from_camera[:3, 3].copy(), read_only(s.patch_keyframes)
    rows, costs = _rated(
        rows, origin, camera.lens[0], points, covariances, patch_keyframes, read_only(poses)
    )
    s.check_patches(rows)
    return rows, costs


@compiled
def _near_the_view(lens: Array, camera_from_map: Pose, points: Array, rows: Array) -> Array:
    """Each pass here keeps its rows in place and without a branch, which could not be foreseen."""
    count = 0
    for row in rows:
        x, y, z = transformed(camera_from_map, points, row)
        valid, u, v = project_point(lens, x, y, z)[:3]
        off = max(abs(u / lens[WIDTH] - 0.5), abs(v / lens[HEIGHT] - 0.5))
        rows[count] = row
        count += valid & (off < 0.5 + MARGIN)
    return rows[:count]


@compiled
def _rated(
    rows: Array,
    origin: Array,
    focal_px: float,
    points: Array,
    covariances: Array,
    anchors: Array,
    poses: Array,
) -> tuple[Array, Array]:
    """A landmark costs by the turn and the zoom from its patch's view, and by its own error."""
    costs, count = np.empty(len(rows)), 0
    for row in rows:
        now = then = along = depth_variance = 0.0
        for i in range(3):
            ray, first = points[row, i] - origin[i], points[row, i] - poses[anchors[row], i, 3]
            now, then, along = now + ray * ray, then + first * first, along + ray * first
            depth_variance += covariances[row, i, i]
        turn = math.sqrt(max(2 - 2 * along / math.sqrt(now * then), 0.0))
        error_px = focal_px * math.sqrt(depth_variance / now) * (turn + 0.1)
        rows[count] = row
        zoom = abs(math.log(now / then)) / 2
        costs[count] = turn + _ZOOM_COST * zoom + _PIXEL_COST * min(error_px, _LARGEST_ERROR_PX)
        count += turn < _LARGEST_TURN
    return rows[:count], costs[:count]


@compiled
def _observed_by(keyframes: Array, starts: Array, observed: Array, landmarks: int) -> Array:
    """Each landmark that any of these keyframes sees, once."""
    total = 0
    for keyframe in keyframes:
        total += starts[keyframe + 1] - starts[keyframe]
    rows, is_new, count = np.empty(total, np.int64), np.ones(landmarks, np.uint8), 0
    for keyframe in keyframes:
        for observation in range(starts[keyframe], starts[keyframe + 1]):
            rows[count] = row = observed[observation]
            count += is_new[row]
            is_new[row] = 0
    return rows[:count]
