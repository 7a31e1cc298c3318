"""Settings for reading recordings and scans."""

from typing import Literal

from pydantic import Field

from gmmloc_ros.config.section import Section


class InputSettings(Section):
    stereo: bool = True
    """Use a second camera when there is one."""
    camera: int = Field(0, ge=0)
    """Index of the camera that comes first: 1 localizes on the right camera."""
    stereo_tolerance_s: float = Field(0.003, ge=0)
    """Largest difference between the stamps of a stereo pair."""
    cam0_topic: str = ""
    """Topic of camera 0 in a bag. Found by itself when empty."""
    cam1_topic: str = ""
    """Topic of camera 1 in a bag. Found by itself when empty."""
    imu_topic: str = ""
    """Topic of the IMU in a bag. Found by itself when empty."""
    accel_topic: str = ""
    """Topic of the accelerometer, if `imu_topic` has only the gyroscope. Found by its name."""
    imu_frame: str = ""
    """TF frame of the IMU's axes in a bag, if its messages name none, as PX4's."""
    rate_hz: float = Field(0.0, ge=0, le=10_000)
    """Rate of numbered images that have no stamps, or of a video that states it wrongly."""
    start_s: float = Field(0.0, ge=0, le=4e9)
    """Stamp of the first of those images, or of a video's first frame."""
    scan_scale: float = Field(1.0, gt=0, le=1000)
    """Metres in one unit of a scan whose file names none: 0.001 for a CAD model in millimetres."""
    scan_up: Literal["z", "y"] = "z"
    """The scan's upward axis. With y, as from a phone, it is turned about x so that z is up."""
