"""The calibration as state: offsets from the given rig, and what is assumed of them beforehand."""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from gmmloc_ros.arrays import Array, Pose
from gmmloc_ros.config.localization import CalibrationSettings
from gmmloc_ros.geometry.camera import Camera
from gmmloc_ros.geometry.poses import exp_rotation, make_pose
from gmmloc_ros.geometry.rig import ImuNoise, Rig

# Where each offset lies.
CLOCK, CLOCK_DRIFT, READOUT = 0, 1, 2
MOUNT_TURN, MOUNT_SHIFT, MOUNT = slice(3, 6), slice(6, 9), slice(3, 9)  # all cameras as one
LENSES = slice(9, 15), slice(15, 21)  # scale, aspect, cx, cy and two radial coefficients
SECOND_TURN = slice(21, 24)  # the second camera against the first
OF_THE_IMU = [CLOCK, CLOCK_DRIFT, *range(MOUNT.start, MOUNT.stop)]
OF_THE_LENSES = list(range(LENSES[0].start, LENSES[1].stop))
SIZE = 24

_ASPECT_SHARE = 0.1  # of the focal length's error: pixels are square to far better than that
_SECOND_TURN_SHARE = 0.1  # of the mount's error: a stereo head is stiffer than its mount
_CLOCK_DRIFT = 3e-4  # seconds each second: some times what cheap oscillators differ by


@dataclass(frozen=True)
class Refinement:
    """What a flight showed of the `given` rig: `offsets` (24,), their `sigmas`, and the noise."""

    given: Rig
    offsets: Array
    sigmas: Array
    imu_noise: ImuNoise

    @property
    def rig(self) -> Rig:
        return replace(
            self.given,
            cameras=calibrated_cameras(self.given, self.offsets),
            imu_noise=self.imu_noise,
            time_shift_ns=time_shift_ns(self.given, self.offsets),
            readout_s=readout_s(self.given, self.offsets),
        )


def prior_sigmas(rig: Rig, settings: CalibrationSettings) -> Array:
    """How far each offset (24,) may be from zero, on a rig with a factory's calibration."""
    sigmas = np.zeros(SIZE)
    if not settings.enabled:
        return sigmas
    sigmas[CLOCK], sigmas[READOUT] = settings.clock_s, settings.readout_s
    sigmas[CLOCK_DRIFT] = _CLOCK_DRIFT if settings.clock_s else 0.0
    sigmas[MOUNT_TURN] = np.radians(settings.mount_deg)
    sigmas[MOUNT_SHIFT] = settings.mount_m
    focal, centre, radial = settings.focal, settings.centre, settings.distortion
    for lens in LENSES[: len(rig.cameras)]:
        sigmas[lens] = focal, _ASPECT_SHARE * focal, centre, centre, radial, radial / 2
    if len(rig.cameras) > 1:
        sigmas[SECOND_TURN] = _SECOND_TURN_SHARE * np.radians(settings.mount_deg)
    return sigmas


def time_shift_ns(given: Rig, offsets: Array) -> int:
    return given.time_shift_ns + round(1e9 * float(offsets[CLOCK]))


def readout_s(given: Rig, offsets: Array) -> float:
    return given.readout_s + float(offsets[READOUT])


def calibrated_cameras(given: Rig, offsets: Array) -> tuple[Camera, ...]:
    return _calibrated_cameras(given, tuple(offsets[MOUNT.start :].tolist()))


@lru_cache(maxsize=4)  # one image asks several times
def _calibrated_cameras(given: Rig, of_the_cameras: tuple[float, ...]) -> tuple[Camera, ...]:
    offsets = np.array((0.0,) * MOUNT.start + of_the_cameras)
    moved = make_pose(exp_rotation(offsets[MOUNT_TURN]), offsets[MOUNT_SHIFT])
    mounts = [moved @ camera.body_from_camera for camera in given.cameras]
    for mount in mounts[1:]:
        mount[:3, :3] = mount[:3, :3] @ exp_rotation(offsets[SECOND_TURN])
    return tuple(
        _calibrated(camera, offsets[lens], mount)
        for camera, lens, mount in zip(given.cameras, LENSES, mounts, strict=False)
    )


def _calibrated(camera: Camera, offsets: Array, mount: Pose) -> Camera:
    """The centre's offset is in focal lengths."""
    scale, aspect, right, down, first, second = offsets.tolist()
    fx, fy, cx, cy = camera.intrinsics
    k1, k2, *others = camera.distortion
    focals = fx * (1 + scale + aspect), fy * (1 + scale - aspect)
    return replace(
        camera,
        intrinsics=(*focals, cx + right * fx, cy + down * fy),
        distortion=(k1 + first, k2 + second, *others),
        body_from_camera=mount,
    )
