"""GTSAM preintegration, set up the same way for the tracker and the smoother."""

from importlib import metadata

import gtsam
import numpy as np

from gmmloc_ros.arrays import Array
from gmmloc_ros.config.localization import ImuSettings
from gmmloc_ros.geometry.rig import ImuNoise

# GTSAM 4.2 adds a bias error of its own to every sample, by default of 1 rad/s and 1 m/s².
_ADDS_BIAS_ERROR = metadata.version("gtsam").startswith("4.2")
_IDENTITY = np.eye(3)


class Preintegrator:
    def __init__(self, noise: ImuNoise, up: tuple[float, ...], settings: ImuSettings) -> None:
        def covariance(density: float, scale: float) -> Array:
            return _IDENTITY * (density * scale) ** 2

        params = gtsam.PreintegrationCombinedParams(-settings.gravity * np.array(up))
        params.setGyroscopeCovariance(covariance(noise.gyro_noise, settings.noise_scale))
        params.setAccelerometerCovariance(covariance(noise.accel_noise, settings.noise_scale))
        params.setBiasOmegaCovariance(covariance(noise.gyro_walk, settings.walk_scale))
        params.setBiasAccCovariance(covariance(noise.accel_walk, settings.walk_scale))
        params.setIntegrationCovariance(covariance(1e-4, 1.0))
        if _ADDS_BIAS_ERROR:
            params.setBiasAccOmegaInit(np.zeros((6, 6)))  # type: ignore[attr-defined]
        self._params = params

    def integrate(self, rows: Array, bias: Array) -> gtsam.PreintegratedCombinedMeasurements:
        """Sum `rows` (M, 7) of duration, gyro and accel."""
        summed = gtsam.PreintegratedCombinedMeasurements(self._params, to_bias(bias))
        samples = zip(rows[:, 4:], rows[:, 1:4], rows[:, 0].tolist(), strict=True)
        for accel, gyro, duration_s in samples:
            summed.integrateMeasurement(accel, gyro, duration_s)
        return summed


def to_bias(bias: Array) -> "gtsam.imuBias.ConstantBias":
    return gtsam.imuBias.ConstantBias(bias[:3], bias[3:])
