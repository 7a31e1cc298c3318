"""The inertial state and its prior: predicted by preintegration, corrected by the visual factors.

Carrying a mean and a covariance is the same as marginalizing the previous state out of the
inertial, prior and reprojection terms.
"""

from dataclasses import dataclass, replace
from typing import Any

import gtsam
import numpy as np

from gmmloc_ros.arrays import Array, Pose
from gmmloc_ros.estimation.inertial import Preintegrator, to_bias
from gmmloc_ros.estimation.pose import Solution
from gmmloc_ros.geometry.poses import local, retract

_START_SIGMAS = np.repeat([0.0, 0.0, 3.0, 0.25, 0.08], 3)  # m/s, m/s², rad/s after the pose
_USUAL_SURPRISE = 12.0
# Where the factor's columns hold each state's pose, velocity and bias.
_BEFORE, _AFTER = np.r_[0:9, 18:24], np.r_[9:18, 24:30]


@dataclass(frozen=True)
class InertialState:
    """`covariance` (15, 15) is over the pose's tangent, the velocity in the map, and the bias."""

    stamp_ns: int
    map_from_body: Pose
    velocity: Array
    bias: Array
    covariance: Array
    gyro: Array

    @classmethod
    def start(
        cls, stamp_ns: int, pose: Pose, pose_covariance: Array, earlier: "InertialState | None"
    ) -> "InertialState":
        """The velocity is unknown, in motion or at rest. An `earlier` state lends its biases."""
        covariance, bias = np.diag(_START_SIGMAS**2), np.zeros(6)
        covariance[:6, :6] = pose_covariance
        if earlier is not None:
            bias = earlier.bias
            covariance[9:, 9:] = earlier.covariance[9:, 9:] + 0.01 * covariance[9:, 9:]
        return cls(stamp_ns, pose, np.zeros(3), bias, covariance, bias[3:])

    @property
    def twist(self) -> Array:
        """Angular and linear velocity (6,) in the body frame."""
        return np.concatenate(
            [self.gyro - self.bias[3:], self.velocity @ self.map_from_body[:3, :3]]
        )

    def predicted(self, stamp_ns: int, rows: Array, integrator: Preintegrator) -> "InertialState":
        summed, bias = integrator.integrate(rows, self.bias), to_bias(self.bias)
        pose = gtsam.Pose3(self.map_from_body)
        after = summed.predict(gtsam.NavState(pose, self.velocity), bias)
        next_pose, velocity = after.pose(), after.velocity()
        values = gtsam.Values()
        states: tuple[Any, ...] = pose, self.velocity, next_pose, velocity, bias, bias
        for key, value in enumerate(states):
            values.insert(key, value)
        whitened = gtsam.CombinedImuFactor(0, 1, 2, 3, 4, 5, summed).linearize(values).jacobian()[0]
        noise = np.linalg.inv(whitened[:, _AFTER])
        transition = noise @ whitened[:, _BEFORE]
        covariance = transition @ self.covariance @ transition.T + noise @ noise.T
        gyro = rows[-2:, 1:4].mean(axis=0)
        return InertialState(stamp_ns, next_pose.matrix(), velocity, self.bias, covariance, gyro)

    def corrected(self, solution: Solution) -> tuple["InertialState", float]:
        """The state given vision, and the surprise: a chi-square with up to 6 degrees of freedom.

        The prediction is loosened by as much as it was surprised, so a jolt cannot drag the pose.
        """
        information, covariance = solution.information, self.covariance
        offset = local(self.map_from_body, solution.map_from_body)
        pull = information @ offset - solution.gradient
        innovation = np.linalg.solve(information + 1e-3 * np.eye(6), pull)
        surprise = innovation @ np.linalg.solve(np.eye(6) + information @ covariance[:6, :6], pull)
        if surprise > _USUAL_SURPRISE:
            covariance = covariance.copy()
            covariance[:6, :6] *= surprise / _USUAL_SURPRISE
            covariance[6:9, 6:9] *= min(surprise / _USUAL_SURPRISE, 2.0)
        gain = covariance[:, :6] @ np.linalg.inv(np.eye(6) + information @ covariance[:6, :6])
        step = gain @ pull
        covariance = covariance - gain @ information @ covariance[:6]
        state = replace(
            self,
            map_from_body=retract(self.map_from_body, step[:6]),
            velocity=self.velocity + step[6:9],
            bias=self.bias + step[9:],
            covariance=(covariance + covariance.T) / 2,
        )
        return state, float(surprise)
