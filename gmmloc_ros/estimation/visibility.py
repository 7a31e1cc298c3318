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
_MARGIN = 0.15  # of the image's size, so that one ranking serves a few images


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
    nearby = nearby.astype(np.int64)
    columns = (s.keyframe_starts, s.observation_landmarks, s.landmark_points)
    patches = (s.landmark_covariances, s.patch_keyframes, s.keyframe_poses)
    views = map(read_only, (*columns, *patches))
    origin = map_from_camera[:3, 3].copy()
    rows, costs = _rate(camera.lens, invert(map_from_camera), origin, nearby, *views)  # type: ignore[call-arg]
    s.check_patches(rows)
    return rows, costs


@compiled
def _rate(
    lens: Array,
    pose: Pose,
    origin: Array,
    nearby: Array,
    starts: Array,
    observed: Array,
    points: Array,
    covariances: Array,
    anchors: Array,
    poses: Array,
) -> tuple[Array, Array]:
    rows, count = _observed_by(nearby, starts, observed, len(points)), 0
    for row in rows:  # each pass keeps its rows without a branch, which could not be foreseen
        x, y, z = transformed(pose, points, row)
        valid, u, v = project_point(lens, x, y, z)[:3]
        off = max(abs(u / lens[WIDTH] - 0.5), abs(v / lens[HEIGHT] - 0.5))
        rows[count] = row
        count += valid & (off < 0.5 + _MARGIN)
    rows, costs, count = rows[:count], np.empty(count), 0
    for row in rows:
        now = then = along = depth_variance = 0.0
        for i in range(3):
            ray, first = points[row, i] - origin[i], points[row, i] - poses[anchors[row], i, 3]
            now, then, along = now + ray * ray, then + first * first, along + ray * first
            depth_variance += covariances[row, i, i]
        turn = math.sqrt(max(2 - 2 * along / math.sqrt(now * then), 0.0))
        error_px = lens[0] * math.sqrt(depth_variance / now) * (turn + 0.1)
        rows[count] = row
        costs[count] = turn + 0.3 * abs(math.log(now / then)) + 0.7 * min(error_px, 2.0)
        count += turn < 1.1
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
