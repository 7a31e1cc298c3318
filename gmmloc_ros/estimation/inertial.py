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
NO_BIAS = gtsam.imuBias.ConstantBias()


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
        return self._summed(rows[:, 0], rows[:, 1:4], rows[:, 4:], to_bias(bias))

    def integrate_unbiased(
        self, rows: Array, bias: Array
    ) -> gtsam.PreintegratedCombinedMeasurements:
        """The same with the bias (6,) taken out of the samples, so that `NO_BIAS` is left."""
        return self._summed(rows[:, 0], rows[:, 1:4] - bias[3:], rows[:, 4:] - bias[:3], NO_BIAS)

    def _summed(
        self, durations_s: Array, gyros: Array, accels: Array, bias: "gtsam.imuBias.ConstantBias"
    ) -> gtsam.PreintegratedCombinedMeasurements:
        summed = gtsam.PreintegratedCombinedMeasurements(self._params, bias)
        for accel, gyro, duration_s in zip(accels, gyros, durations_s.tolist(), strict=True):
            summed.integrateMeasurement(accel, gyro, duration_s)
        return summed


def to_bias(bias: Array) -> "gtsam.imuBias.ConstantBias":
    return gtsam.imuBias.ConstantBias(bias[:3], bias[3:])
