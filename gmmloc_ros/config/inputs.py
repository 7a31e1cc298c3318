"""Settings for reading recordings."""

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
