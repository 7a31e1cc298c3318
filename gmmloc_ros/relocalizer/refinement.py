"""One image's pose from its matches, through a camera that may differ from its calibration.

The pose takes up most of a wrong focal length, so the residuals stay small while the position is
off by decimetres. But a lens left free costs a well-calibrated camera most of its precision. So
each hypothesis about the camera is solved, and they are averaged by how well they explain the
image. What the image cannot decide is left in the covariance.
"""

from dataclasses import dataclass

import numpy as np

from gmmloc_ros.arrays import Array, Pose
from gmmloc_ros.config.localization import CalibrationSettings
from gmmloc_ros.geometry.camera import Camera
from gmmloc_ros.geometry.poses import adjoint, invert, retract, transform
from gmmloc_ros.relocalizer.regression import LinearMatches, Regressions, regress

POSE, LENS, SHUTTER = slice(0, 6), slice(6, 11), slice(11, 17)
"""The unknowns. The lens's errors are of scale, radial distortion, aspect, cx and cy, each in focal
lengths. The shutter's is the body's step from the first row to the last."""
_UNKNOWNS = 17
_FREE, _HELD = 10.0, 1e-9  # the sigmas of the pose, and of a flaw that a hypothesis denies
_SPEEDS = np.repeat([1.0, 0.7], 3)  # of a drone or a hand, in rad/s and m/s for each axis
_WRONG_LENS_ODDS, _ROLLING_ODDS = 0.01, 0.1  # beforehand; a stated readout inverts the latter
_ASPECT_SHARE = 0.15  # of the focal length's sigma: pixels are square
_INLIER_CHI2 = 25.0  # new light leaves errors twice as large as a patch predicts


@dataclass(frozen=True)
class Placement:
    """A pose, and the camera's `lens` (5,) and `shutter` (6,) errors that go with it."""

    map_from_body: Pose
    lens: Array
    shutter: Array

    @classmethod
    def as_calibrated(cls, map_from_body: Pose) -> "Placement":
        return cls(map_from_body, np.zeros(5), np.zeros(6))

    @property
    def flawed(self) -> bool:
        return bool(max(abs(self.lens).max(), abs(self.shutter).max()) > _HELD)


@dataclass(frozen=True)
class Refined:
    """`covariance` (6, 6) holds the doubt about the camera, and `calibrated_covariance` does not.

    Both leave out the error of the map as a whole. `inliers` (N,) is a mask. `errors_px` (N,)
    is what is left of each match's error. `loosest` is the placement with every flaw free.
    """

    placement: Placement
    loosest: Placement
    covariance: Array
    calibrated_covariance: Array
    inliers: Array
    errors_px: Array


class Refiner:
    """With self-calibration off the camera is held as calibrated, but is still in doubt."""

    def __init__(self, camera: Camera, readout_s: float, settings: CalibrationSettings) -> None:
        self._camera, self._correct = camera, settings.enabled
        self._camera_from_body = invert(camera.body_from_camera)
        aspect = _ASPECT_SHARE * settings.focal
        lens = settings.focal, settings.distortion, aspect, settings.centre, settings.centre
        sigmas = np.zeros((4, _UNKNOWNS))  # as calibrated, a wrong lens, a rolling shutter, both
        sigmas[:, POSE] = _FREE
        sigmas[[1, 3], LENS] = lens
        sigmas[[2, 3], SHUTTER] = (abs(readout_s) or settings.readout_s) * _SPEEDS
        self._priors = np.maximum(sigmas, _HELD) ** -2
        lens_odds, shutter_odds = _WRONG_LENS_ODDS, _ROLLING_ODDS ** (-1 if readout_s else 1)
        self._log_chances = np.log([1, lens_odds, shutter_odds, lens_odds * shutter_odds])

    def predict(self, placement: Placement, points: Array) -> Array:
        """The pixels (N, 2) at which points (N, 3) of the map appear; NaN for those that do not."""
        camera_from_map = self._camera_from_body @ invert(placement.map_from_body)
        in_camera = transform(camera_from_map, points)
        pixels = self._camera.project(in_camera)
        if placement.shutter.any():
            step = adjoint(self._camera_from_body) @ placement.shutter
            flow = np.cross(in_camera, step[:3]) - step[3:]
            pixels = self._camera.project(in_camera + self._row_share(pixels)[:, None] * flow)
        return pixels + self._by_lens(pixels) @ placement.lens if placement.lens.any() else pixels

    def refine(
        self, start: Placement, points: Array, pixels: Array, whitening: Array, max_error_px: float
    ) -> Refined:
        """Fit points (N, 3) to pixels (N, 2), whose errors `whitening` (N, 2, 2) makes sigmas."""
        current = np.concatenate([np.zeros(6), start.lens, start.shutter])
        by_unknowns = self._linearize(start.map_from_body, points)
        errors_px = np.nan_to_num(pixels - self.predict(start, points), nan=1e3)
        errors_px += by_unknowns @ current
        rays = transform(invert(start.map_from_body @ self._camera.body_from_camera), points)
        matches = LinearMatches(errors_px, whitening, by_unknowns, -by_unknowns[:, :, 3:6], rays)
        fits = regress(matches, self._priors, current)

        evidence = self._log_evidence(fits) + self._log_chances
        chances = np.exp(evidence - evidence.max())
        chances /= chances.sum()
        mean = chances @ fits.means if self._correct else fits.means[0]
        apart = (fits.means - mean)[:, POSE]
        each = fits.covariances[:, POSE, POSE] + apart[:, :, None] * apart[:, None]
        best = int(chances.argmax()) if self._correct else 0
        left_px = np.linalg.norm(errors_px - by_unknowns @ mean, axis=1)
        corrected = _placement(start.map_from_body, mean)
        placement = corrected if best else Placement.as_calibrated(corrected.map_from_body)
        return Refined(
            placement,
            _placement(start.map_from_body, fits.means[-1]) if self._correct else placement,
            np.tensordot(chances, each, 1),
            fits.covariances[0, POSE, POSE],
            (fits.chi2[best] < _INLIER_CHI2) & (left_px < max_error_px),
            left_px,
        )

    def _log_evidence(self, fits: Regressions) -> Array:
        """For each hypothesis against the loosest, by the Savage-Dickey ratio.

        That is how much likelier the image has made it that the flaws it denies are zero.
        """
        evidence, loosest = np.zeros(len(self._priors)), self._priors[-1]
        for row, prior in enumerate(self._priors):
            denied = np.flatnonzero(prior > loosest)
            mean, covariance = fits.means[-1, denied], fits.covariances[-1][np.ix_(denied, denied)]
            narrowing = np.linalg.slogdet(covariance * loosest[denied])[1]
            evidence[row] = -(mean @ np.linalg.solve(covariance, mean) + narrowing) / 2
        return evidence

    def _linearize(self, map_from_body: Pose, points: Array) -> Array:
        """Each pixel's derivative (N, 2, 17) by the unknowns."""
        mount, in_body = self._camera_from_body, transform(invert(map_from_body), points)
        pixels, by_point = self._camera.project_with_jacobians(transform(mount, in_body))
        by_shift = -by_point @ mount[:3, :3]
        by_pose = np.dstack([np.cross(in_body[:, None], by_shift), by_shift])
        by_shutter = by_pose * self._row_share(pixels)[:, None, None]
        return np.nan_to_num(np.dstack([by_pose, self._by_lens(pixels), by_shutter]))

    def _by_lens(self, pixels: Array) -> Array:
        camera = self._camera
        offsets = pixels - camera.intrinsics[2:]
        radial = offsets * (offsets**2).sum(axis=1, keepdims=True) / camera.focal_px**2
        by_centre = np.broadcast_to(camera.focal_px * np.eye(2), (len(pixels), 2, 2))
        return np.dstack([offsets, radial, offsets * [1, -1], by_centre])

    def _row_share(self, pixels: Array) -> Array:
        """When each pixel was read, in readouts from the stamp, which is the middle row's."""
        return pixels[:, 1] / self._camera.height - 0.5


def _placement(start: Pose, unknowns: Array) -> Placement:
    return Placement(retract(start, unknowns[POSE]), unknowns[LENS], unknowns[SHUTTER])
