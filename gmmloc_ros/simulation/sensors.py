"""The simulated vehicle's calibration, and the errors of its sensors."""

from functools import cache

import cv2
import numpy as np

from gmmloc_ros.arrays import Array, Image, Pose
from gmmloc_ros.geometry.camera import Camera
from gmmloc_ros.geometry.poses import exp_rotation, make_pose
from gmmloc_ros.geometry.rig import ImuNoise, Rig
from gmmloc_ros.simulation.renderer import render
from gmmloc_ros.simulation.room import Room

_GYRO_BIAS = np.array([0.003, -0.02, 0.01])
_ACCEL_BIAS = np.array([0.05, -0.08, 0.06])
_PIXEL_NOISE = 2.0
_NOISE_SHIFTS = 100_000
_BASELINE_M = 0.11
_DISTORTIONS = {
    "radtan": (-0.2, 0.04, 2e-4, -1e-4),
    "rational": (0.3, 0.05, 2e-4, -1e-4, 0.002, 0.5, 0.1, 0.01),
    "equidistant": (0.01, -0.005, 0.002, -0.0005),
}


def make_rig(
    stereo: bool = False, model: str = "radtan", width: int = 480, height: int = 320
) -> Rig:
    """Forward cameras with about 85 degrees of view, mounted slightly askew beside the IMU."""
    focal = 0.6 * width
    intrinsics = (focal, focal * 0.998, width / 2 - 3.2, height / 2 + 2.4)
    cameras = []
    for index in range(2 if stereo else 1):
        rotation = exp_rotation(np.array([0.02, 0.01 * index - 0.015, np.pi / 2]))
        mount = make_pose(rotation, np.array([-0.02, index * _BASELINE_M - 0.06, 0.01]))
        cameras.append(Camera(model, width, height, intrinsics, _DISTORTIONS[model], mount))
    return Rig(tuple(cameras))


def photograph(
    room: Room,
    rig: Rig,
    map_from_body: Pose,
    time_s: float,
    gain: float,
    random: np.random.Generator,
) -> tuple[Image, ...]:
    """Each camera's image, slightly soft and with sensor noise."""
    images = []
    for camera in rig.cameras:
        clean = render(room, camera, map_from_body @ camera.body_from_camera, time_s)[0]
        noise = _noise(clean.size)[random.integers(_NOISE_SHIFTS) :][: clean.size]
        soft = cv2.GaussianBlur(clean, (3, 3), 0.5)
        images.append(cv2.addWeighted(soft, gain, noise.reshape(clean.shape), 1, -128))
    return tuple(images)


def imu_errors(noise: ImuNoise, count: int, rate_hz: float, seed: int) -> tuple[Array, Array]:
    """The gyroscope's and the accelerometer's (N, 3): white noise, and a bias that walks."""
    draws = np.random.default_rng(seed).normal(size=(count, 4, 3))
    white, walk = draws * rate_hz**0.5, draws.cumsum(axis=0) / rate_hz**0.5
    gyro = _GYRO_BIAS + noise.gyro_noise * white[:, 0] + noise.gyro_walk * walk[:, 1]
    accel = _ACCEL_BIAS + noise.accel_noise * white[:, 2] + noise.accel_walk * walk[:, 3]
    return gyro, accel


@cache
def _noise(pixels: int) -> Array:
    """Noise about 128, long enough for each image to take another stretch of it."""
    draws = np.random.default_rng(0).normal(128, _PIXEL_NOISE, pixels + _NOISE_SHIFTS)
    return draws.round().astype(np.uint8)
