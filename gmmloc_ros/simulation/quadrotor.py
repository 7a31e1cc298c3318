"""A quadrotor with simple dynamics, and a position controller for it. Frames are x ahead, z up."""

from dataclasses import dataclass

import numpy as np

from gmmloc_ros.arrays import Array, Pose
from gmmloc_ros.geometry.poses import exp_rotation, log_rotation

GRAVITY = np.array([0.0, 0.0, -9.81])
_THRUST_LAG_S, _RATE_LAG_S = 0.04, 0.03
_THRUST_GAIN = 0.97  # the controller's idea of the mass is a little wrong
_DRAG_PER_S = 0.3
_POSITION_GAIN, _VELOCITY_GAIN, _INTEGRAL_GAIN, _ATTITUDE_GAIN = 9.0, 5.0, 8.0, 12.0


@dataclass(frozen=True)
class Command:
    """`thrust` per mass in m/s², and `rate` (3,) in rad/s about the vehicle's axes."""

    thrust: float
    rate: Array


MOTORS_OFF = Command(0.0, np.zeros(3))


@dataclass(frozen=True)
class Feedback:
    """All that the controller knows: one odometry message. `velocity` (3,) is in the base frame."""

    stamp_ns: int
    odom_from_base: Pose
    velocity: Array


@dataclass(frozen=True)
class Setpoint:
    """Vectors (3,) in a level frame, and the heading about its z in radians."""

    position: Array
    velocity: Array
    acceleration: Array
    heading: float
    heading_rate: float


class Quadrotor:
    """Thrust and rates follow their commands with a lag, as under an autopilot's rate loop.

    It stands where it starts until its thrust exceeds its weight.
    """

    def __init__(self, world_from_base: Pose) -> None:
        self.world_from_base, self.is_airborne = world_from_base.copy(), False
        self.rate, self._velocity, self._acceleration = np.zeros((3, 3))
        self._thrust = 0.0

    @property
    def specific_force(self) -> Array:
        """What an accelerometer at the base reads."""
        return (self._acceleration - GRAVITY) @ self.world_from_base[:3, :3]

    def step(self, command: Command, wind: Array, duration_s: float) -> None:
        """By the trapezoid rule, so that the readings at the steps' ends explain the motion."""
        wanted = _THRUST_GAIN * max(command.thrust, 0.0)
        self._thrust += (wanted - self._thrust) * duration_s / _THRUST_LAG_S
        self.is_airborne |= self._thrust > -GRAVITY[2]
        if not self.is_airborne:
            return
        rate = self.rate + (command.rate - self.rate) * duration_s / _RATE_LAG_S
        attitude = self.world_from_base[:3, :3] @ exp_rotation((self.rate + rate) * duration_s / 2)
        drag = _DRAG_PER_S * (wind - self._velocity)
        acceleration = self._thrust * attitude[:, 2] + drag + GRAVITY
        velocity = self._velocity + (self._acceleration + acceleration) * duration_s / 2
        self.world_from_base[:3, 3] += (self._velocity + velocity) * duration_s / 2
        self.world_from_base[:3, :3] = attitude
        self.rate, self._velocity, self._acceleration = rate, velocity, acceleration


class PositionController:
    """PID on the position gives a force, and a P loop turns the vehicle's z axis towards that."""

    def __init__(self) -> None:
        self._integral = np.zeros(3)

    def command(self, feedback: Feedback, setpoint: Setpoint, duration_s: float) -> Command:
        attitude = feedback.odom_from_base[:3, :3]
        error = setpoint.position - feedback.odom_from_base[:3, 3]
        self._integral += error * duration_s
        force = setpoint.acceleration - GRAVITY + _POSITION_GAIN * error
        force += _VELOCITY_GAIN * (setpoint.velocity - attitude @ feedback.velocity)
        force += _INTEGRAL_GAIN * self._integral
        up = force / np.linalg.norm(force)
        left = np.cross(up, [np.cos(setpoint.heading), np.sin(setpoint.heading), 0.0])
        left /= np.linalg.norm(left)
        wanted = np.column_stack([np.cross(left, up), left, up])
        rate = _ATTITUDE_GAIN * log_rotation(attitude.T @ wanted)
        return Command(float(force @ attitude[:, 2]), rate + attitude[2] * setpoint.heading_rate)
