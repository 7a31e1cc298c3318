"""Localizing live sensors without ROS."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from gmmloc_ros.api import AnyPath
from gmmloc_ros.arrays import Array, Image, Pose
from gmmloc_ros.config import Settings
from gmmloc_ros.errors import InputError
from gmmloc_ros.io.calibrations.rigs import load_camera_calibration
from gmmloc_ros.io.recordings.frames import choose_cameras, with_cameras
from gmmloc_ros.io.trajectories.pose_text import parse_pose
from gmmloc_ros.maps.storage import load_map
from gmmloc_ros.messages import Frame, ImuSample, Odometry
from gmmloc_ros.pipeline import Pipeline
from gmmloc_ros.threads import limited_threads


@dataclass(frozen=True)
class Localization:
    """The result for one image. Without a map pose, `reason` says why there is none.

    `covariance` (6, 6) has the rotation first, and is in the body frame, which is the IMU's.
    """

    stamp_ns: int
    state: str
    map_from_body: Pose | None
    covariance: Array | None
    reason: str | None
    odometry: Odometry | None


class Localizer:
    """IMU samples and images in, pose and odometry out. Call it from one thread at a time.

    With no `map` there is only odometry. `start` is the body's rough pose in the map at the first
    image, as 'x y z qx qy qz qw'.
    """

    def __init__(
        self,
        map: AnyPath | None,
        calibration: AnyPath,
        *,
        settings: Settings | None = None,
        start: str | None = None,
    ) -> None:
        settings = settings or Settings()
        given = load_camera_calibration(Path(calibration))
        cameras = choose_cameras(range(len(given.rig.cameras)), settings.input, calibration)
        self._calibration = calibration
        self._locates_imu = given.locates_imu
        self._visual_odometry: Odometry | None = None
        with limited_threads(settings.threads):
            loaded = None if map is None else load_map(Path(map))
            self._pipeline = Pipeline(loaded, with_cameras(given.rig, cameras), settings)
            self._pipeline.warm_up()
        if start is not None:
            self._pipeline.tracker.hint(parse_pose(start))

    def add_imu(self, stamp_ns: int, gyro: ArrayLike, accel: ArrayLike) -> None:
        """`gyro` (3,) in rad/s and `accel` (3,) in m/s², on the IMU's clock."""
        if not self._locates_imu:
            raise InputError(f"{self._calibration} does not place the IMU, so it cannot be used")
        rate, force = np.array(gyro, float), np.array(accel, float)
        if rate.shape != (3,) or force.shape != (3,):
            raise InputError("an IMU sample has three rates and three accelerations")
        self._pipeline.add_imu(ImuSample(_checked_stamp(stamp_ns), rate, force))

    def add_image(self, stamp_ns: int, image: Image, second: Image | None = None) -> Localization:
        """Track a grey uint8 image or a stereo pair, after the IMU's samples up to now.

        The images are copied. A call that has to search the map takes several times as long.
        """
        images = [np.array(each, order="C") for each in (image, second) if each is not None]
        if any(each.ndim != 2 or each.dtype != np.uint8 for each in images):
            raise InputError("an image must be grey: a uint8 array of height by width")
        estimate = self._pipeline.process(Frame(_checked_stamp(stamp_ns), tuple(images))).estimate
        self._visual_odometry = None if estimate.inertial else estimate.odometry
        motion = estimate.motion
        return Localization(
            stamp_ns=estimate.stamp_ns,
            state=estimate.state.value,
            map_from_body=None if motion is None else motion.map_from_body,
            covariance=None if motion is None else motion.covariance,
            reason=None if estimate.reason is None else estimate.reason.value,
            odometry=estimate.odometry,
        )

    def odometry(self) -> Odometry | None:
        """At the newest IMU sample, or at the newest image when the IMU is not in use."""
        return self._pipeline.tracker.propagate() or self._visual_odometry


def _checked_stamp(stamp_ns: int) -> int:
    if not isinstance(stamp_ns, int | np.integer):
        raise InputError(f"a stamp is a whole number of nanoseconds, and not {stamp_ns!r}")
    return int(stamp_ns)
