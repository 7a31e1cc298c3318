"""Settings of the localizing stages."""

from typing import Literal

from pydantic import Field

from gmmloc_ros.config.section import Section, retired


class AlignmentSettings(Section):
    cells: int = Field(110, ge=12)
    """Cells that the image is cut into, to spread the landmarks over it."""
    tries: int = Field(3, ge=1)
    """Landmarks tried in a cell for each one wanted."""
    keyframes: int = Field(60, ge=1)
    """Map keyframes whose landmarks are considered for one view."""
    reach_px: float = Field(4.0, gt=0)
    """How far from its predicted place a patch may be found."""
    min_correlation: float = Field(0.75, gt=0, lt=1)
    """Least normalized correlation of a patch with the image."""
    floor_px: float = Field(0.1, gt=0)
    """Error of a perfectly matching patch."""
    max_error_px: float = Field(2.0, gt=0)
    """Largest reprojection error of an inlier."""


class TrackerSettings(Section):
    describe: Literal["on_demand", "keyframes", "every_image"] = "on_demand"
    """What is described and matched: keyframes with weak map support, all keyframes, or all."""
    weak_support: int = Field(25, ge=0)
    """With fewer prior landmarks, fixes are asked for and temporal landmarks hold the pose."""
    query_interval_s: float = Field(1.0, ge=0)
    """Usual time between descriptions on demand: less at first, and more while they fail."""
    answer_timeout_s: float = Field(2.5, gt=0)
    """How long to wait for the relocalizer. It grows if answers come later than that."""
    keyframe_interval_s: float = Field(0.25, gt=0)
    """Time between keyframes."""
    matches: int = Field(110, ge=20)
    """Prior landmarks wanted in each image."""
    flow_points: int = Field(50, ge=10)
    """Landmarks followed by optical flow to predict the pose."""
    min_inliers: int = Field(10, ge=4)
    """Matches that must agree with a pose. Twice as many where none was expected."""
    confirming_images: int = Field(4, ge=1)
    """Images that must bear out a fix that does not convince alone."""
    confirming_landmarks: int = Field(40, ge=10)
    """Different landmarks that they must find."""
    confirming_extent_m: float = Field(1.2, ge=0)
    """How widely those must be spread."""
    refuting_misses: int = Field(100, ge=1)
    """Without the IMU, no pose is given at which so many prior landmarks are sought in vain."""
    max_sigma_m: float = Field(0.08, gt=0)
    """No pose is given with a larger position sigma, apart from the map's own error."""
    max_sigma_deg: float = Field(1.6, gt=0)
    """Nor with a larger attitude sigma about any axis."""
    max_bias_m: float = Field(0.15, gt=0)
    """No pose is given that leaving the mapped views may move further."""
    coast_s: float = Field(0.5, ge=0)
    """How long the prediction is trusted without vision, before the tracker is lost."""
    max_exposure_s: float = Field(0.03, ge=0)
    """Longest exposure that the motion-blur estimate may reach; 0 turns it off."""


class ImuSettings(Section):
    enabled: bool = True
    """Use the IMU when there is one."""
    noise_scale: float = Field(6.0, gt=0)
    """Least factor on the calibration's noise densities, which are too hopeful in flight."""
    walk_scale: float = Field(1.0, gt=0)
    """Factor on the calibration's bias random walks."""
    gravity: float = Field(9.81, gt=0)
    """Gravity in m/s²."""
    max_gap_s: float = Field(0.06, gt=0)
    """Longest hole in the samples that is bridged."""
    converged_velocity: float = Field(0.05, gt=0)
    """Velocity sigma in m/s at which odometry starts in motion, before its 2 s are up."""


class CalibrationSettings(Section):
    enabled: bool = True
    """Refine the calibration in flight. Each sigma below says how wrong it may be; 0 holds it."""
    focal: float = Field(0.015, ge=0, le=0.2)
    """Sigma of the focal length, as a share of it."""
    centre: float = Field(0.01, ge=0, le=0.2)
    """Sigma of the principal point, in focal lengths."""
    distortion: float = Field(0.01, ge=0, le=0.2)
    """Sigma of the first radial coefficient. The second has half of it."""
    mount_deg: float = Field(1.5, ge=0, le=10)
    """Sigma of the rotation from camera to IMU."""
    mount_m: float = Field(0.005, ge=0, le=0.5)
    """Sigma of the translation from camera to IMU."""
    clock_s: float = Field(0.025, ge=0, le=0.2)
    """Sigma of the time shift between camera and IMU."""
    readout_s: float = Field(0.02, ge=0, le=0.1)
    """Sigma of a rolling shutter's time from the first row to the last."""


class OdometrySettings(Section):
    bleed_m_s: float = Field(0.15, gt=0)
    """Greatest speed at which a correction of the position is bled in."""
    bleed_deg_s: float = Field(5.0, gt=0)
    """Greatest rate at which a correction of the heading is bled in."""
    kidnap_m: float = Field(1.0, gt=0)
    """A fix this much further off than drift explains moves map to odom for good."""
    kidnap_deg: float = Field(20.0, gt=0)
    """So does one whose heading is this far off."""
    max_blind_s: float = Field(5.0, ge=0)
    """How long the IMU carries the odometry without vision."""


class TemporalSettings(Section):
    enabled: bool = True
    """Make temporal landmarks where the map has none."""
    tracked: int = Field(70, ge=20, le=300)
    """Temporal landmarks wanted in an image that shows no prior ones."""
    seeds: int = Field(100, ge=1)
    """Most unmatched features of a keyframe that become seeds."""
    enough_coverage: float = Field(0.3, ge=0, le=1)
    """None are made or used while prior landmarks are found in this share of the image's cells."""
    min_observations: int = retired(4)
    min_parallax_px: float = retired(4.0)
    free_parallax_px: float = Field(8.0, gt=0)
    """Parallax before a seed with no range from the scan becomes a landmark."""
    max_error_px: float = retired(1.0)
    capacity: int = Field(3000, ge=200)
    """Most seeds and temporal landmarks kept, if that is less than 1.6 times `tracked`."""


class SmootherSettings(Section):
    enabled: bool = True
    """Optimize a window of keyframes."""
    factors: Literal["pose_prior", "visual", "bundle"] = "pose_prior"
    """What holds the window: pose priors, reprojections of fixed landmarks, or full adjustment."""
    keyframes: int = Field(15, ge=2)
    """Keyframes in the window."""
