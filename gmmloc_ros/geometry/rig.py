"""The sensors of one vehicle. The body frame is the IMU's."""

from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from gmmloc_ros.arrays import Pose
from gmmloc_ros.geometry.camera import Camera


@dataclass(frozen=True)
class ImuNoise:
    """Continuous-time densities in SI units. The defaults suit a common MEMS IMU."""

    gyro_noise: float = 2e-4
    accel_noise: float = 2e-3
    gyro_walk: float = 2e-5
    accel_walk: float = 3e-3


@dataclass(frozen=True, eq=False)
class Rig:
    """One or two cameras and an IMU, with `t_imu = t_camera + time_shift_ns`.

    `readout_s` is a rolling shutter's time from the first row to the last. The middle row is at
    the stamp.
    """

    cameras: tuple[Camera, ...]
    imu_noise: ImuNoise = ImuNoise()
    time_shift_ns: int = 0
    body_from_base: Pose = field(default_factory=lambda: np.eye(4))
    readout_s: float = 0.0

    def to_dict(self) -> dict[str, Any]:
        # Left out at zero, so that a map from before this field keeps its checksum when saved.
        readout = {"readout_s": float(self.readout_s)} if self.readout_s else {}
        return {
            "cameras": [camera.to_dict() for camera in self.cameras],
            "imu_noise": asdict(self.imu_noise),
            "time_shift_ns": int(self.time_shift_ns),
            "body_from_base": self.body_from_base.tolist(),
            **readout,
        }

    @classmethod
    def from_dict(cls, fields: dict[str, Any]) -> "Rig":
        return cls(
            tuple(Camera.from_dict(camera) for camera in fields["cameras"]),
            ImuNoise(**fields["imu_noise"]),
            int(fields["time_shift_ns"]),
            np.array(fields["body_from_base"], float).reshape(4, 4),
            float(fields.get("readout_s", 0.0)),
        )
