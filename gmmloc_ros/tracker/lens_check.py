"""Whether the lens still fits its calibration, and how far off the pose is if it does not.

The pose takes up most of a wrong focal length or distortion, so the residuals stay small while the
position is off by decimetres. What it cannot take up adds up over the views and gives them away.
"""

import logging

import numpy as np

from gmmloc_ros.arrays import Array, Pose
from gmmloc_ros.estimation.pose import Matches
from gmmloc_ros.geometry.camera import Camera
from gmmloc_ros.geometry.poses import invert, separation, transform

_log = logging.getLogger(__name__)
_LEAST_MATCHES, _EAGER_IMAGES = 20, 10
_NEW_VIEW_M, _NEW_VIEW_RAD = 0.1, 0.1  # the same view again would only repeat the map's errors
_KEPT = 0.98  # of the evidence so far, at each new view
_PRIOR = np.eye(4) / 0.02**2
_CHANCE_SIGMAS = 3.0
_VIEWS_TO_WARN, _BIAS_TO_WARN_M = 12, 0.03


class LensCheck:
    """Fits four errors of the lens, each in focal lengths: scale, radial distortion, cx and cy.

    `bias` (6,) is what they do to the latest view's pose, in its tangent. Nothing is corrected.
    The lens is `unusable` from when that exceeds `limit_m` until it is down to half.
    """

    def __init__(self, camera: Camera, limit_m: float) -> None:
        self.bias, self.misfits, self.unusable = np.zeros(6), False, False
        self._camera, self._limit_m, self._warned = camera, limit_m, False
        self._images = self._views = 0
        # Normal equations of the errors and the residual, with the poses eliminated.
        self._earlier, self._latest = np.zeros((2, 5, 5))
        self._last: Pose | None = None

    @property
    def settled(self) -> bool:
        """Until then it wants every image, and afterwards only the keyframes."""
        return self._images >= _EAGER_IMAGES

    def add(self, map_from_body: Pose, inliers: Matches) -> None:
        """Take the first camera's inliers. Another image of the same view replaces the last."""
        mapped = ~inliers.temporal
        if np.count_nonzero(mapped) < _LEAST_MATCHES:
            return
        self._images += 1
        if self._is_new(map_from_body):
            self._last, self._views = map_from_body, self._views + 1
            self._earlier = _KEPT * (self._earlier + self._latest)
        by_pose, rest = np.hsplit(self._linearize(map_from_body, inliers.take(mapped)), [6])
        absorbed = np.linalg.solve(by_pose.T @ by_pose + 1e-3 * np.eye(6), by_pose.T @ rest)
        left = rest - by_pose @ absorbed
        self._latest = left.T @ left
        normal, effects = self._earlier + self._latest, absorbed[:, :4]
        covariance = np.linalg.inv(normal[:4, :4] + _PRIOR)
        errors = covariance @ normal[:4, 4]
        bias = effects @ errors
        chance = _CHANCE_SIGMAS**2 * np.trace(effects[3:] @ covariance @ effects[3:].T)
        self.bias = bias * max(1 - chance / (bias[3:] @ bias[3:] + 1e-12), 0.0)
        self._judge(errors)

    def _is_new(self, map_from_body: Pose) -> bool:
        if self._last is None:
            return True
        distance, angle = separation(self._last, map_from_body)
        return distance > _NEW_VIEW_M or angle > _NEW_VIEW_RAD

    def _linearize(self, map_from_body: Pose, matches: Matches) -> Array:
        """Whitened rows (2 N, 11): the derivatives by pose and by lens, and the residual."""
        camera, mount = self._camera, invert(self._camera.body_from_camera)
        in_body = transform(invert(map_from_body), matches.points)
        pixels, jacobians = camera.project_with_jacobians(transform(mount, in_body))
        by_shift = -jacobians @ mount[:3, :3]
        by_turn = np.cross(in_body[:, None], by_shift)
        offsets = pixels - camera.intrinsics[2:]
        radial = offsets * (offsets**2).sum(axis=1, keepdims=True) / camera.focal_px**2
        by_centre = np.broadcast_to(camera.focal_px * np.eye(2), (len(pixels), 2, 2))
        columns = by_turn, by_shift, offsets, radial, by_centre, matches.pixels - pixels
        return np.nan_to_num(matches.whitening @ np.dstack(columns)).reshape(-1, 11)

    def _judge(self, errors: Array) -> None:
        bias_m = float(np.linalg.norm(self.bias[3:]))
        self.unusable = bias_m > self._limit_m / (2 if self.unusable else 1)
        self.misfits = self.unusable or (self._views >= _VIEWS_TO_WARN and bias_m > _BIAS_TO_WARN_M)
        if self.misfits and not self._warned:
            self._warned = True
            _log.warning(
                "The camera does not fit its calibration in this map, which moves the pose by "
                f"about {100 * bias_m:.0f} cm: the true focal length seems {errors[0]:+.1%} from "
                f"the given one, and k1 {errors[1]:+.3f}. Calibrate it again."
            )
