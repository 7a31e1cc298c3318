"""The one settings model, behind config files, `--set` and ROS parameters."""

from pydantic import Field

from gmmloc_ros.config.features import FeatureSettings
from gmmloc_ros.config.inputs import InputSettings
from gmmloc_ros.config.localization import (
    AlignmentSettings,
    CalibrationSettings,
    ImuSettings,
    OdometrySettings,
    SmootherSettings,
    TemporalSettings,
    TrackerSettings,
)
from gmmloc_ros.config.mapping import MappingSettings
from gmmloc_ros.config.relocalizer import RelocalizerSettings
from gmmloc_ros.config.ros import RosSettings
from gmmloc_ros.config.scan import ScanSettings, SeederSettings
from gmmloc_ros.config.section import Section
from gmmloc_ros.config.sfm import SfmSettings


class Settings(Section):
    """Every setting, with one set of defaults for all data."""

    threads: int = Field(0, ge=0)
    """Most threads for any library. 0 means one to localize and every core to build a map."""
    input: InputSettings = InputSettings()
    features: FeatureSettings = FeatureSettings()
    mapping: MappingSettings = MappingSettings()
    sfm: SfmSettings = SfmSettings()
    scan: ScanSettings = ScanSettings()
    alignment: AlignmentSettings = AlignmentSettings()
    relocalizer: RelocalizerSettings = RelocalizerSettings()
    tracker: TrackerSettings = TrackerSettings()
    imu: ImuSettings = ImuSettings()
    calibration: CalibrationSettings = CalibrationSettings()
    odometry: OdometrySettings = OdometrySettings()
    temporal: TemporalSettings = TemporalSettings()
    seeder: SeederSettings = SeederSettings()
    smoother: SmootherSettings = SmootherSettings()
    ros: RosSettings = RosSettings()
