"""Settings of the localizing stages."""

from typing import Literal

from pydantic import Field

from gmmloc_ros.config.section import Section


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
    """Map support is weak with fewer prior landmarks than this."""
    query_interval_s: float = Field(1.0, ge=0)
    """Least time between descriptions on demand while tracking. It grows while they fail."""
    answer_timeout_s: float = Field(2.5, gt=0)
    """How long to wait for the relocalizer. It grows if answers come later than that."""
    keyframe_interval_s: float = Field(0.25, gt=0)
    """Time between keyframes."""
    matches: int = Field(110, ge=20)
    """Prior landmarks wanted in each image."""
    flow_points: int = Field(50, ge=10)
    """Landmarks followed by optical flow to predict the pose."""
    min_inliers: int = Field(10, ge=4)
    """Matches that must agree with a pose. Twice as many without the IMU or after a gap."""
    max_sigma_m: float = Field(0.08, gt=0)
    """No pose is given with a larger position sigma, apart from the map's own error."""
    max_bias_m: float = Field(0.15, gt=0)
    """No pose is given that a miscalibrated lens, or leaving the mapped views, may move further."""
    coast_s: float = Field(0.5, ge=0)
    """How long the prediction is trusted without vision, before the tracker is lost."""
    max_exposure_s: float = Field(0.03, ge=0)
    """Longest exposure that the motion-blur estimate may reach; 0 turns it off."""


class ImuSettings(Section):
    enabled: bool = True
    """Use the IMU when there is one."""
    noise_scale: float = Field(8.0, gt=0)
    """Factor on the calibration's noise densities, which are too hopeful in flight."""
    walk_scale: float = Field(5.0, gt=0)
    """Factor on the calibration's bias random walks."""
    gravity: float = Field(9.81, gt=0)
    """Gravity in m/s²."""
    max_gap_s: float = Field(0.06, gt=0)
    """Longest hole in the samples that is bridged."""
    converged_velocity: float = Field(0.05, gt=0)
    """Velocity sigma in m/s below which the IMU joins the pose estimate."""


class TemporalSettings(Section):
    enabled: bool = True
    """Make temporal landmarks where the map has none."""
    seeds: int = Field(100, ge=1)
    """Most unmatched features of a keyframe that become seeds."""
    enough_coverage: float = Field(0.3, ge=0, le=1)
    """None are made or used while prior landmarks are found in this share of the image's cells."""
    min_observations: int = Field(4, ge=2)
    """Observations before a seed becomes a landmark."""
    min_parallax_px: float = Field(4.0, ge=0)
    """Parallax before a seed with a depth from the scan becomes a landmark."""
    free_parallax_px: float = Field(12.0, gt=0)
    """Parallax before a seed without one does."""
    max_error_px: float = Field(1.0, gt=0)
    """Largest disagreement of the observations with a seed's depth."""
    capacity: int = Field(3000, ge=200)
    """Most seeds and temporal landmarks kept; the longest unseen go first."""


class SmootherSettings(Section):
    enabled: bool = True
    """Optimize a window of keyframes."""
    factors: Literal["pose_prior", "visual", "bundle"] = "pose_prior"
    """What holds the window: pose priors, reprojections of fixed landmarks, or full adjustment."""
    keyframes: int = Field(15, ge=2)
    """Keyframes in the window."""
