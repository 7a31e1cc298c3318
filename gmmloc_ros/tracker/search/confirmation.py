"""A fix that does not convince alone, on trial over the images that follow.

The odometry carries it from image to image. It must agree with gravity, keep finding landmarks, and
find them all over a room: a poster's twin is one plane, and a box that was moved is small.
"""

import math

import numpy as np

from gmmloc_ros.arrays import Array, Pose
from gmmloc_ros.config.localization import TrackerSettings
from gmmloc_ros.geometry.poses import invert, separation
from gmmloc_ros.tracker.vision.prior_matcher import PriorMatches

_LARGEST_TILT_RAD = math.radians(4.0)
_LARGEST_STEP_M, _LARGEST_STEP_RAD = 0.08, 0.03  # between an image's pose and the odometry's
_LEAST_LOOSE_SHARE = 0.8
_MOST_FAILURES = 8
_PLANE_TRIALS, _OFF_PLANE_M, _OFF_PLANE_SHARE = 60, 0.15, 0.25


class Trial:
    """`map_from_world` is where the fix puts the world of this `track`."""

    def __init__(self, map_from_world: Pose, track: int, settings: TrackerSettings) -> None:
        self.map_from_world, self.track = map_from_world, track
        self._settings = settings
        self._points: dict[int, Array] = {}
        self._successes = self._failures = 0

    @property
    def has_failed(self) -> bool:
        return self._failures >= (_MOST_FAILURES if self._successes else 1)

    @property
    def is_confirmed(self) -> bool:
        config = self._settings
        if self._failures or self._successes < config.confirming_images:
            return False
        points = np.array(list(self._points.values()))
        return len(points) >= config.confirming_landmarks and _fills_a_room(
            points, config.confirming_extent_m
        )

    def add(self, matches: PriorMatches, world_from_body: Pose, up: Array | None) -> None:
        """Take an image's matches. `up` (3,) is the map's, or None if the world is not level."""
        pose = matches.solution.map_from_body
        distance, angle = separation(self.map_from_world @ world_from_body, pose)
        map_from_world = pose @ invert(world_from_body)
        level = up is None or map_from_world[:3, 2] @ up > math.cos(_LARGEST_TILT_RAD)
        steady = not self._successes or (distance < _LARGEST_STEP_M and angle < _LARGEST_STEP_RAD)
        if not (level and steady and self._bear_it_out(matches)):
            self._failures += 1
            return
        self.map_from_world = map_from_world
        self._successes, self._failures = self._successes + 1, 0
        self._points.update(zip(matches.first.rows.tolist(), matches.first.points, strict=True))

    def _bear_it_out(self, matches: PriorMatches) -> bool:
        """A changed room loses patches. A pose that has slid finds them, but where they cannot be.

        Both fit loosely, so of loose matches nearly all that were found must agree.
        """
        agree = not matches.is_loose or matches.count >= _LEAST_LOOSE_SHARE * matches.found
        return agree and matches.is_convincing(self._settings.min_inliers)


def _fills_a_room(points: Array, extent_m: float) -> bool:
    """Whether points (N, 3) are spread this widely, and many lie off the plane that holds most."""
    if 2 * np.median(np.linalg.norm(points - np.median(points, axis=0), axis=1)) < extent_m:
        return False
    first, second, third = points[
        np.random.default_rng(0).integers(len(points), size=(3, _PLANE_TRIALS))
    ]
    normals = np.cross(second - first, third - first)
    lengths = np.linalg.norm(normals, axis=1)
    distances = abs(points @ normals.T - (first * normals).sum(axis=1))[:, lengths > 1e-6]
    shares = (distances > _OFF_PLANE_M * lengths[lengths > 1e-6]).mean(axis=0)
    return bool(len(shares) and shares.min() >= _OFF_PLANE_SHARE)
