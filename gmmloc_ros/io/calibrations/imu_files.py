"""An IMU's noise, from a calibration or from a file beside it."""

import logging
import math
from dataclasses import replace
from pathlib import Path

from gmmloc_ros.errors import InputError
from gmmloc_ros.geometry.rig import ImuNoise
from gmmloc_ros.io.calibrations.calibration import Calibration
from gmmloc_ros.io.calibrations.fields import Fields

log = logging.getLogger(__name__)

NOISE_NAMES = (
    "gyroscope_noise_density",
    "accelerometer_noise_density",
    "gyroscope_random_walk",
    "accelerometer_random_walk",
)
_IMU_UTILS = (
    "Gyr/avg-axis/gyr_n",
    "Acc/avg-axis/acc_n",
    "Gyr/avg-axis/gyr_w",
    "Acc/avg-axis/acc_w",
)
_SPELLINGS = (
    NOISE_NAMES,
    _IMU_UTILS,
    ("IMU.NoiseGyro", "IMU.NoiseAcc", "IMU.GyroWalk", "IMU.AccWalk"),  # ORB-SLAM3
    ("gyro_noise_std", "accel_noise_std", "gyro_bias_std", "accel_bias_std"),  # Basalt
)
_CAMERA_KEYS = ("cam0", "cam0_calib", "model_type", "Camera.width", "intrinsics", "camera_matrix")


def imu_section(fields: Fields) -> Fields | None:
    section = fields.section("imu0") if "imu0" in fields else fields
    return section if _spelling(section) else None


def read_noise(imu: Fields) -> ImuNoise:
    """The densities under any tool's names, of the worst axis. The defaults if there are none."""
    if (names := _spelling(imu)) is None:
        return ImuNoise()
    values = [float(imu.numbers(name).max(initial=0)) for name in names]
    for name, value in zip(names, values, strict=True):
        if value <= 0:
            raise imu.fault(f"'{name}' must be above 0")
    if names is _IMU_UTILS:
        root_hz = math.sqrt(_sample_rate_hz(imu))
        values[:2] = [value / root_hz for value in values[:2]]
    return ImuNoise(*values)


def with_imu_beside(calibration: Calibration, path: Path) -> Calibration:
    """With the noise of the IMU file in its folder: its namesake, or any if they all agree."""
    files = [
        file
        for file in sorted(path.parent.glob("*[iI][mM][uU]*.y*ml"))
        if file != path and "imucam" not in file.name and not file.name.startswith(".")
    ]
    namesake = path.name.replace("camchain-imucam", "imu").replace("imucam", "imu")
    files = [file for file in files if file.name == namesake] or files
    found = [imu for file in files if (imu := _imu_file(file))]
    noises = [read_noise(imu) for imu in found]
    if len(set(noises)) > 1:
        names = ", ".join(file.name for file in files)
        raise InputError(f"the IMU files beside {path} differ ({names}); keep one of them")
    if not found:
        return calibration
    return replace(
        calibration,
        rig=replace(calibration.rig, imu_noise=noises[0]),
        source=f"{calibration.source} and {found[0].where}",
        imu_topic=calibration.imu_topic or found[0].text("rostopic", ""),
    )


def _spelling(imu: Fields) -> tuple[str, ...] | None:
    return next((names for names in _SPELLINGS if imu.first(*names)), None)


def _imu_file(path: Path) -> Fields | None:
    fields = Fields.read(path)
    if fields.first(*_CAMERA_KEYS):
        return None
    if (imu := imu_section(fields)) is None:
        log.warning("%s is skipped: it has no IMU noise under a name that is known", path)
    return imu


def _sample_rate_hz(imu: Fields) -> float:
    """imu_utils multiplies the density by the root of the rate, and does not write the rate."""
    if "update_rate" not in imu:
        log.warning(
            "%s states no rate, so its gyr_n and acc_n are taken as densities, which overstates "
            "a noise per sample; add the IMU's rate to it, as in 'update_rate: 200'",
            imu.where,
        )
        return 1.0
    if imu.number("update_rate") < 1:
        raise imu.fault("'update_rate' must be in hertz")
    return imu.number("update_rate")
