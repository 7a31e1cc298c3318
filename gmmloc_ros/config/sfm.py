"""Settings for mapping without poses."""

from pydantic import Field

from gmmloc_ros.config.section import Section


class SfmSettings(Section):
    keyframe_motion: float = Field(0.1, ge=0, lt=1)
    """Median image motion between keyframes, as a share of the image's width."""
    keyframe_interval_s: float = Field(0.6, gt=0)
    """After this time a fifth of that motion is enough for a keyframe."""
    sequential_pairs: int = Field(3, ge=1)
    """Following keyframes that each keyframe is matched with."""
    retrieved_pairs: int = Field(4, ge=0)
    """Similar keyframes from elsewhere in the recording that each keyframe is matched with."""
    match_error_px: float = Field(1.5, gt=0)
    """Largest epipolar error of a match."""
    min_matches: int = Field(25, ge=8)
    """Verified matches that join two consecutive images. A retrieved pair needs twice as many."""
    min_registered: float = Field(0.3, ge=0, le=1)
    """Least share of the keyframes that must fit into one model."""
    imu_span_s: float = Field(0.7, gt=0)
    """Least time over which the IMU is compared with the cameras, for scale and gravity."""
    max_gyro_error_deg: float = Field(1.5, gt=0)
    """The IMU is not used if its median rotation over such a span differs by more than this."""
    max_scale_sigma: float = Field(0.04, gt=0)
    """Largest relative sigma of a scale from the IMU."""
