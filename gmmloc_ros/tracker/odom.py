"""The `odom` frame: a pose that never steps, and stays tied to the map.

The odometry flies on with the estimate's velocity, and closes any gap to the estimate at a bounded
rate. The first fix sets where the map lies in odom. Drift that the map later reveals is bled in
until that holds again. Only a kidnap, which no drift explains, moves the map for good.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gmmloc_ros.arrays import Array, Pose
from gmmloc_ros.config.localization import OdometrySettings
from gmmloc_ros.geometry.poses import exp_rotation, invert, levelling, make_pose

_LONGEST_STEP_S = 0.1  # a gap in the data earns no larger a correction than this much time
_DRIFT_SIGMAS = 4.0


@dataclass(frozen=True)
class Reading:
    """The filter's estimate at one moment. `track` tells one world frame from another."""

    stamp_ns: int
    track: int
    world_from_body: Pose
    velocity: Array
    velocity_sigma: float
    rate: Array


class _Output(NamedTuple):
    """What was last given out, and for which reading."""

    reading: Reading
    odom_from_body: Pose
    velocity: Array


class OdomFrame:
    """`odom_from_map` is where the odometry is held. `resets` counts how often it stepped."""

    def __init__(self, settings: OdometrySettings, ease_s: float) -> None:
        self.odom_from_map: Pose | None = None
        self.kidnaps = self.resets = 0
        self._settings, self._ease_s = settings, ease_s
        self._odom_from_world, self._track = np.eye(4), 0
        self._last: _Output | None = None

    def tie(self, reading: Reading, map_from_body: Pose, up: Array | None, drift_m: float) -> None:
        """Aim at a map pose. `drift_m` is the sigma that the position had before it came.

        `up` (3,) is the map's, or None if the world is not level.
        """
        self._adopt(reading)
        aimed = self._odom_from_world @ reading.world_from_body
        if self.odom_from_map is not None:
            wanted, config = self.odom_from_map @ map_from_body, self._settings
            far = math.dist(wanted[:3, 3], aimed[:3, 3]) > config.kidnap_m + _DRIFT_SIGMAS * drift_m
            if far or abs(_heading(wanted, aimed)) > math.radians(config.kidnap_deg):
                self.odom_from_map, self.kidnaps = None, self.kidnaps + 1
        if self.odom_from_map is None:
            self.odom_from_map = aimed @ invert(map_from_body)
            if up is not None:
                level = make_pose(levelling(up), np.zeros(3))
                self.odom_from_map = _level_fit(aimed, level @ map_from_body) @ level
        wanted = self.odom_from_map @ map_from_body
        self._odom_from_world = _level_fit(wanted, reading.world_from_body)

    def follow(self, reading: Reading) -> tuple[Pose, Array]:
        """The body's pose and velocity in odom. An old stamp changes nothing."""
        self._adopt(reading)
        last, target = self._last, self._odom_from_world @ reading.world_from_body
        if last is not None and reading.stamp_ns <= last.reading.stamp_ns:
            if reading.stamp_ns == last.reading.stamp_ns:
                return last.odom_from_body, last.velocity
            back = _level_fit(last.odom_from_body, last.reading.world_from_body)
            return back @ reading.world_from_body, back[:3, :3] @ reading.velocity
        pose = (
            target
            if last is None
            else self._eased(self._flown(last, reading), target, last, reading)
        )
        velocity = _level_fit(pose, reading.world_from_body)[:3, :3] @ reading.velocity
        self._last = _Output(reading, pose, velocity)
        return pose, velocity

    def restart(self) -> None:
        """For a new timeline. An old stamp does not show one, since images may lag the IMU."""
        if self._last is not None:
            self._last, self.odom_from_map, self.resets = None, None, self.resets + 1
            self._odom_from_world = np.eye(4)

    def _adopt(self, reading: Reading) -> None:
        """Put a new track's world where the odometry has got to."""
        last = self._last
        if last is not None and reading.track != self._track:
            flown = self._flown(last, reading, same_world=False)
            self._odom_from_world = _level_fit(flown, reading.world_from_body)
        self._track = reading.track

    def _flown(self, last: _Output, reading: Reading, same_world: bool = True) -> Pose:
        """Where the last output has got to, by the velocities at both ends."""
        elapsed_s = max(reading.stamp_ns - last.reading.stamp_ns, 0) / 1e9
        if not same_world or reading.track != last.reading.track:
            elapsed_s = min(elapsed_s, _LONGEST_STEP_S)
        before, rate = last.odom_from_body, (last.reading.rate + reading.rate) / 2
        attitude = before[:3, :3] @ exp_rotation(rate * elapsed_s)
        if elapsed_s > _LONGEST_STEP_S:  # the rates at its ends say little of a long gap
            turn = last.reading.world_from_body[:3, :3].T @ reading.world_from_body[:3, :3]
            attitude = before[:3, :3] @ turn
        now = attitude @ (reading.velocity @ reading.world_from_body[:3, :3])
        earlier, later = last.reading.velocity_sigma**2 + 0.1, reading.velocity_sigma**2 + 0.1
        velocity = (later * last.velocity + earlier * now) / (earlier + later)
        return make_pose(attitude, before[:3, 3] + velocity * elapsed_s)

    def _eased(self, flown: Pose, target: Pose, last: _Output, reading: Reading) -> Pose:
        """Roll and pitch are the target's at once, since an autopilot has its own."""
        config = self._settings
        elapsed_s = min((reading.stamp_ns - last.reading.stamp_ns) / 1e9, _LONGEST_STEP_S)
        share = 1 - math.exp(-elapsed_s / self._ease_s)
        gap, heading = target[:3, 3] - flown[:3, 3], _heading(target, flown)
        shift = gap * min(share, config.bleed_m_s * elapsed_s / max(math.hypot(*gap), 1e-12))
        most = math.radians(config.bleed_deg_s) * elapsed_s
        turn = min(max(share * heading, -most), most)
        return make_pose(_about_z(turn - heading) @ target[:3, :3], flown[:3, 3] + shift)


def _heading(wanted: Pose, pose: Pose) -> float:
    """The turn about z that takes a pose's attitude nearest to the wanted one."""
    (xx, xy), (yx, yy) = (wanted[:2, :3] @ pose[:2, :3].T).tolist()
    return math.atan2(yx - xy, xx + yy)


def _level_fit(wanted: Pose, pose: Pose) -> Pose:
    """The turn about z and the shift that take a pose to the wanted one."""
    turn = _about_z(_heading(wanted, pose))
    return make_pose(turn, wanted[:3, 3] - turn @ pose[:3, 3])


def _about_z(angle: float) -> Array:
    cosine, sine = math.cos(angle), math.sin(angle)
    return np.array((cosine, -sine, 0.0, sine, cosine, 0.0, 0.0, 0.0, 1.0)).reshape(3, 3)
