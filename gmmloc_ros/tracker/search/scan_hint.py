"""A rough pose in the scan, and how the odometry carries it along."""

import math
from typing import NamedTuple

import numpy as np

from gmmloc_ros.arrays import Array, Pose
from gmmloc_ros.geometry.poses import exp_rotation, invert, make_pose
from gmmloc_ros.tracker.estimator import Estimator

_STRAYING = 0.15  # of the way flown since a hint, by errors of heading and scale
_UNSEEN_SPEED, _UNSEEN_RATE = 0.1, 1.0  # m/s beyond the speed seen later; rad/s with no gyroscope


class ScanHint(NamedTuple):
    """The body was within `radius_m` and `turn_rad` of this pose at `stamp_ns`.

    Once a `track` has taken it up, `world_from_body` is where that track had the body.
    """

    map_from_body: Pose
    radius_m: float
    turn_rad: float
    stamp_ns: int | None = None
    track: int = 0
    world_from_body: Pose = np.eye(4)

    def carried(self, estimator: Estimator, stamp_ns: int, world_from_body: Pose) -> "ScanHint":
        """At the latest image of the estimator's settled track."""
        track = estimator.track
        assert track is not None
        hint = self if self.track == track.number else self._bridged(estimator, stamp_ns)
        before = hint.world_from_body if self.track == track.number else world_from_body
        moved = invert(before) @ world_from_body
        pose = hint.map_from_body @ moved
        if track.level:
            pose[:3, :3] = _levelled(pose[:3, :3], world_from_body[2, :3], estimator.up)
        radius_m = hint.radius_m + _STRAYING * float(np.linalg.norm(moved[:3, 3]))
        return ScanHint(pose, radius_m, hint.turn_rad, stamp_ns, track.number, world_from_body)

    def _bridged(self, estimator: Estimator, stamp_ns: int) -> "ScanHint":
        """Over the time before a track started: by the gyroscope, and at half its first speed."""
        assert estimator.track is not None
        body, shift_ns = estimator.track.state.body, estimator.time_shift_ns
        since_ns = stamp_ns if self.stamp_ns is None else self.stamp_ns
        gap_s, attitude, turn_rad = (stamp_ns - since_ns) / 1e9, np.eye(3), self.turn_rad
        rows = estimator.imu.samples.between(since_ns + shift_ns, stamp_ns + shift_ns)
        if rows is None:
            turn_rad = min(turn_rad + _UNSEEN_RATE * gap_s, math.pi)
        else:
            for row in rows:
                attitude = attitude @ exp_rotation(row[0] * (row[1:4] - body.bias[3:]))
        way = attitude @ body.twist[3:] * gap_s / 2
        return self._replace(
            map_from_body=self.map_from_body @ make_pose(attitude, way),
            radius_m=self.radius_m + float(np.linalg.norm(way)) + _UNSEEN_SPEED * gap_s,
            turn_rad=turn_rad,
        )


def _levelled(attitude: Array, up_in_body: Array, up_in_map: Array) -> Array:
    """The nearest attitude (3, 3) that agrees with gravity."""
    axis = np.cross(attitude @ up_in_body, up_in_map)
    sine = float(np.linalg.norm(axis))
    angle = math.atan2(sine, up_in_map @ attitude @ up_in_body)
    return exp_rotation(axis * angle / max(sine, 1e-12)) @ attitude
