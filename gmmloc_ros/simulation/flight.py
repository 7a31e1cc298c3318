"""Smooth flights through the middle of a room. Each repeats seamlessly after its period."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from gmmloc_ros.arrays import Array

_LEVEL_FROM_BODY = Rotation.from_matrix([[0, 0, 1], [0, -1, 0], [1, 0, 0]])  # x up, z forward
_CENTRE = np.array([0.0, 0.0, 1.3, 0.0, 0.15, 0.0])
_SWING = np.array([0.75, 0.6, 0.22, 0.2, 0.12, 0.08])
_CYCLES = np.array([[1, 2, 3, 3, 4, 5], [4, 5, 7, 7, 9, 11]])
_STEP_S = 1e-3


@dataclass(frozen=True)
class Flight:
    """A wandering loop that starts facing `heading_deg` from +x and turns `turns` times round.

    `reach` scales the wandering, of 0.8 m and 12 degrees at most; `seed` chooses its shape.
    """

    seed: int = 1
    period_s: float = 12.0
    turns: int = 1
    heading_deg: float = 0.0
    reach: float = 1.0

    def poses(self, times_s: Array) -> Array:
        """Room from body (N, 4, 4)."""
        positions, attitudes = self._path(times_s)
        poses = np.tile(np.eye(4), (len(times_s), 1, 1))
        poses[:, :3, :3], poses[:, :3, 3] = attitudes.as_matrix(), positions
        return poses

    def inertial(self, times_s: Array, gravity: float = 9.81) -> tuple[Array, Array]:
        """What a perfect gyroscope (N, 3) and accelerometer (N, 3) read."""
        before, now, after = (self._path(times_s + step) for step in (-_STEP_S, 0, _STEP_S))
        gyro = (before[1].inv() * after[1]).as_rotvec() / (2 * _STEP_S)
        acceleration = (before[0] - 2 * now[0] + after[0]) / _STEP_S**2
        return gyro, now[1].inv().apply(acceleration + np.array([0, 0, gravity]))

    def _path(self, times_s: Array) -> tuple[Array, Rotation]:
        phase = 2 * np.pi * np.mod(times_s, self.period_s) / self.period_s
        offsets = np.random.default_rng(self.seed).uniform(0, 2 * np.pi, _CYCLES.shape)
        waves = np.sin(phase[:, None, None] * _CYCLES + offsets)
        values = _CENTRE + self.reach * _SWING * (waves[:, 0] + 0.1 * waves[:, 1])
        values[:, 3] += np.radians(self.heading_deg) + self.turns * phase
        return values[:, :3], Rotation.from_euler("ZYX", values[:, 3:]) * _LEVEL_FROM_BODY


MAPPING_FLIGHT = Flight(seed=0, period_s=16.0, turns=-2)
QUERY_FLIGHT = Flight()
FACING_FLIGHT = Flight(seed=2, turns=0, reach=0.6)
"""Keeps facing the +x wall, where the twin wall, the moved box and the moving object are."""
AT_REST = Flight(turns=0, reach=0.0)
