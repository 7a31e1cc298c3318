"""Settings of the localizing stages."""

from typing import Literal

from gmmloc_ros.config.section import Section


class AlignmentSettings(Section):
    pass


class RelocalizerSettings(Section):
    pass


class TrackerSettings(Section):
    pass


class ImuSettings(Section):
    enabled: bool = True
    """Use the IMU when there is one."""


class TemporalSettings(Section):
    enabled: bool = True
    """Make temporal landmarks where the map has none."""


class SmootherSettings(Section):
    enabled: bool = True
    """Optimize a window of keyframes."""
    factors: Literal["pose_prior", "visual", "bundle"] = "pose_prior"
    """What holds the window: pose priors, reprojections of fixed landmarks, or full adjustment."""
