"""How a lens differs from its calibration, and how far that moves a pose.

The pose takes up most of a wrong focal length or distortion, so the residuals stay small while the
position is off by decimetres. What it cannot take up gives them away.
"""

from dataclasses import dataclass

import numpy as np

from gmmloc_ros.arrays import Array, Pose
from gmmloc_ros.estimation.pose import Matches
from gmmloc_ros.geometry.camera import Camera
from gmmloc_ros.geometry.poses import invert, transform

NO_EVIDENCE = np.zeros((6, 6))
ONE_VIEW_SIGMAS = 6.0  # the landmarks of one view share errors that look like the lens's
_UNDERSTATEMENT = 1.5  # on real images the fit finds about two thirds of a pose's true bias
_PRIOR = np.eye(5) / 0.02**2


@dataclass(frozen=True)
class LensFit:
    """`errors` (5,) are scale, radial distortion, aspect, cx and cy, each in focal lengths.

    They move a view's pose by `bias` (6,) in its tangent, give or take `sigma_m`.
    """

    errors: Array
    bias: Array
    sigma_m: float

    def beyond_chance(self, sigmas: float) -> Array:
        """The bias to reckon with, which is none within so many sigmas."""
        squared = float(self.bias[3:] @ self.bias[3:]) + 1e-12
        return _UNDERSTATEMENT * self.bias * max(1 - (sigmas * self.sigma_m) ** 2 / squared, 0.0)


class LensView:
    """`evidence` (6, 6) holds the normal equations of the errors and the residual.

    The pose is eliminated, so the evidence of several views adds up.
    """

    def __init__(self, camera: Camera, map_from_body: Pose, inliers: Matches) -> None:
        by_pose, rest = np.hsplit(_linearize(camera, map_from_body, inliers), [6])
        absorbed = np.linalg.solve(by_pose.T @ by_pose + 1e-3 * np.eye(6), by_pose.T @ rest)
        left = rest - by_pose @ absorbed
        self.evidence, self._effects = left.T @ left, absorbed[:, :-1]

    def fit(self, earlier: Array = NO_EVIDENCE) -> LensFit:
        normal, shifts = earlier + self.evidence, self._effects[3:]
        covariance = np.linalg.inv(normal[:-1, :-1] + _PRIOR)
        errors = covariance @ normal[:-1, -1]
        sigma_m = float(np.sqrt(np.trace(shifts @ covariance @ shifts.T)))
        return LensFit(errors, self._effects @ errors, sigma_m)


def _linearize(camera: Camera, map_from_body: Pose, matches: Matches) -> Array:
    """Whitened rows (2 N, 12): the derivatives by pose and by lens, and the residual."""
    mount = invert(camera.body_from_camera)
    in_body = transform(invert(map_from_body), matches.points)
    pixels, jacobians = camera.project_with_jacobians(transform(mount, in_body))
    by_shift = -jacobians @ mount[:3, :3]
    by_turn = np.cross(in_body[:, None], by_shift)
    offsets = pixels - camera.intrinsics[2:]
    radial = offsets * (offsets**2).sum(axis=1, keepdims=True) / camera.focal_px**2
    by_centre = np.broadcast_to(camera.focal_px * np.eye(2), (len(pixels), 2, 2))
    by_lens = offsets, radial, offsets * [1, -1], by_centre
    columns = by_turn, by_shift, *by_lens, matches.pixels - pixels
    return np.nan_to_num(matches.whitening @ np.dstack(columns)).reshape(-1, 12)
