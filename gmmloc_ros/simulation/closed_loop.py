"""A quadrotor that flies on nothing but the odometry, with its camera where it really is."""

import math
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from gmmloc_ros.arrays import Array, Pose
from gmmloc_ros.errors import GmmlocError
from gmmloc_ros.geometry.poses import exp_rotation, invert, make_pose
from gmmloc_ros.geometry.rig import Rig
from gmmloc_ros.messages import Frame, ImuSample
from gmmloc_ros.progress import Progress, silent
from gmmloc_ros.simulation.quadrotor import (
    MOTORS_OFF,
    Feedback,
    PositionController,
    Quadrotor,
    Setpoint,
)
from gmmloc_ros.simulation.recording import IMU_RATE_HZ, START_NS
from gmmloc_ros.simulation.room import Room
from gmmloc_ros.simulation.sensors import imu_errors, make_rig, photograph

MAPPED_SHARE = 0.375
"""Of the mapping flight. The view from the take-off place is then not in the map."""
MOST_ROUTE_ERROR_M, MOST_HOVER_ERROR_M = 0.15, 0.03

_START = np.array([0.3, -0.6, 0.15]), math.radians(112)
# Seconds; metres ahead, left and up of the take-off place; degrees turned to the left.
_WAYPOINTS = np.array(
    [
        [0.0, 0.0, 0.0, 0.0, 0],
        [2.5, 0.0, 0.0, 1.0, 0],  # the take-off
        [6.0, 0.8, 0.4, 1.2, -150],  # into the map
        [8.0, 1.0, -0.4, 1.0, -170],
        [12.0, 0.2, -0.4, 1.3, 0],  # out of it
        [15.0, 0.6, 0.9, 1.0, 0],
        [19.0, 0.6, 0.2, 1.1, -160],  # and back, to hover
        [24.0, 0.6, 0.2, 1.1, -160],
    ]
)
_KILL_S, _HOVER_S = 8.0, 3.0
_GROUNDED_S, _MOST_GROUNDED_S = 1.5, 5.0
_STEP_NS, _IMAGE_STEPS, _LATENCY_STEPS = 10**9 // IMU_RATE_HZ, 10, 4
_LONGEST_SILENCE_NS, _CRASH_M = 500_000_000, 0.5
_BASE_FROM_BODY = make_pose(np.array([[0, 0, 1], [0, -1, 0], [1, 0, 0]]), np.zeros(3))


class Navigator(Protocol):
    """The localizer, as the vehicle sees it. Each call returns once its work is done."""

    def add_imu(self, sample: ImuSample) -> None: ...

    def add_frame(self, frame: Frame) -> None: ...

    def feedback(self) -> Feedback | None:
        """The newest odometry."""
        ...

    def has_map_pose(self) -> bool: ...

    def kill_relocalizer_and_smoother(self) -> None: ...


@dataclass(frozen=True)
class FlightLog:
    """The true distance from the route (N,) at `times_s` (N,) since the take-off."""

    times_s: Array
    errors_m: Array
    first_fix_s: float | None

    @property
    def route_error_m(self) -> float:
        return float(self.errors_m.max())

    @property
    def hover_error_m(self) -> float:
        return float(self.errors_m[self.times_s > self.times_s[-1] - _HOVER_S].max())


def vehicle_rig(stereo: bool = False) -> Rig:
    return replace(make_rig(stereo), body_from_base=invert(_BASE_FROM_BODY))


def fly(
    room: Room, rig: Rig, navigator: Navigator, seed: int = 0, progress: Progress = silent
) -> FlightLog:
    """Wait on the floor for odometry, and fly the route from there, in a draught."""
    vehicle = _Vehicle(room, rig, navigator, seed)
    world_origin = vehicle.quadrotor.world_from_base.copy()
    odom_origin = _wait_for_odometry(vehicle, navigator).odom_from_base
    controller, errors_m, first_fix_s = PositionController(), [], None
    times_s = np.arange(0, _WAYPOINTS[-1, 0], 1 / IMU_RATE_HZ)
    for step, time_s in enumerate(times_s.tolist()):
        feedback = navigator.feedback()
        if feedback is None or vehicle.stamp_ns - feedback.stamp_ns > _LONGEST_SILENCE_NS:
            raise GmmlocError(f"the odometry stopped {time_s:.1f} s after the take-off")
        miss = vehicle.quadrotor.world_from_base[:3, 3] - _setpoint(world_origin, time_s).position
        errors_m.append(math.hypot(*miss))
        if errors_m[-1] > _CRASH_M:
            raise GmmlocError(f"the vehicle left its route {time_s:.1f} s after the take-off")
        if first_fix_s is None and navigator.has_map_pose():
            first_fix_s = time_s
        if step == round(_KILL_S * IMU_RATE_HZ):
            navigator.kill_relocalizer_and_smoother()
        setpoint = _setpoint(odom_origin, time_s)
        vehicle.command = controller.command(feedback, setpoint, 1 / IMU_RATE_HZ)
        vehicle.step()
        progress("Flying", step + 1, len(times_s))
    return FlightLog(times_s, np.array(errors_m), first_fix_s)


class _Vehicle:
    """The quadrotor with its sensors. An image reaches the navigator 20 ms after it was taken."""

    def __init__(self, room: Room, rig: Rig, navigator: Navigator, seed: int) -> None:
        position, heading = _START
        self.quadrotor = Quadrotor(make_pose(_about_z(heading), room.origin + position))
        self.command, self.steps = MOTORS_OFF, 0
        self._room, self._rig, self._navigator = room, rig, navigator
        self._random = np.random.default_rng(seed)
        count = round((_MOST_GROUNDED_S + _WAYPOINTS[-1, 0] + 1) * IMU_RATE_HZ)
        self._gyro_errors, self._accel_errors = imu_errors(rig.imu_noise, count, IMU_RATE_HZ, seed)
        self._in_transit: Frame | None = None

    @property
    def stamp_ns(self) -> int:
        return START_NS + self.steps * _STEP_NS

    def step(self) -> None:
        self.steps += 1
        quadrotor, time_s = self.quadrotor, self.steps / IMU_RATE_HZ
        draught = np.array([0.3, -0.2, 0.0]) + 0.1 * np.sin(time_s * np.array([0.9, 1.3, 0.7]))
        quadrotor.step(self.command, draught, 1 / IMU_RATE_HZ)
        body_from_base = self._rig.body_from_base[:3, :3]
        gyro = body_from_base @ quadrotor.rate + self._gyro_errors[self.steps]
        accel = body_from_base @ quadrotor.specific_force + self._accel_errors[self.steps]
        self._navigator.add_imu(ImuSample(self.stamp_ns, gyro, accel))
        if self.steps % _IMAGE_STEPS == 0:
            pose = quadrotor.world_from_base @ _BASE_FROM_BODY
            images = photograph(self._room, self._rig, pose, time_s, 1.0, self._random)
            self._in_transit = Frame(self.stamp_ns, images)
        if self.steps % _IMAGE_STEPS == _LATENCY_STEPS and self._in_transit is not None:
            self._navigator.add_frame(self._in_transit)


def _wait_for_odometry(vehicle: _Vehicle, navigator: Navigator) -> Feedback:
    while vehicle.steps < _MOST_GROUNDED_S * IMU_RATE_HZ:
        vehicle.step()
        if vehicle.steps >= _GROUNDED_S * IMU_RATE_HZ and (feedback := navigator.feedback()):
            return feedback
    raise GmmlocError(f"there was no odometry after {_MOST_GROUNDED_S:g} s at rest")


def _setpoint(take_off: Pose, time_s: float) -> Setpoint:
    """On the route of least jerk between waypoints, in the frame that `take_off` is given in."""
    leg = int(np.searchsorted(_WAYPOINTS[:, 0], time_s, side="right")) - 1
    start, change = _WAYPOINTS[leg], _WAYPOINTS[leg + 1] - _WAYPOINTS[leg]
    duration_s, s = change[0], (time_s - start[0]) / change[0]
    place = start + change * s**3 * (10 - 15 * s + 6 * s * s)
    speed = change * 30 * (s * (1 - s)) ** 2 / duration_s
    push = change * 60 * s * (1 - s) * (1 - 2 * s) / duration_s**2
    heading = math.atan2(take_off[1, 0], take_off[0, 0])
    turn = _about_z(heading)
    return Setpoint(
        position=take_off[:3, 3] + turn @ place[1:4],
        velocity=turn @ speed[1:4],
        acceleration=turn @ push[1:4],
        heading=heading + math.radians(place[4]),
        heading_rate=math.radians(speed[4]),
    )


def _about_z(angle: float) -> Array:
    return exp_rotation(np.array([0.0, 0.0, angle]))
