"""Whether the lens still fits its calibration, judged over the last views."""

import logging

import numpy as np

from gmmloc_ros.arrays import Array, Pose
from gmmloc_ros.estimation.lens_fit import NO_EVIDENCE, ONE_VIEW_SIGMAS, LensView
from gmmloc_ros.estimation.pose import Matches
from gmmloc_ros.geometry.camera import Camera
from gmmloc_ros.geometry.poses import separation

_log = logging.getLogger(__name__)
_LEAST_MATCHES, _EAGER_IMAGES = 20, 10
_NEW_VIEW_M, _NEW_VIEW_RAD = 0.1, 0.1  # the same view again would only repeat the map's errors
_KEPT = 0.98  # of the evidence so far, at each new view
_CHANCE_SIGMAS = 3.0
_NEARLY_GONE = 0.25  # of the limit; some views show less than half of their bias
_VIEWS_TO_WARN, _BIAS_TO_WARN_M = 12, 0.04


class LensCheck:
    """The lens is `unusable` from when `bias` (6,) exceeds `limit_m` until that is nearly gone."""

    def __init__(self, camera: Camera, limit_m: float) -> None:
        self.bias, self.misfits, self.unusable = np.zeros(6), False, False
        self._camera, self._limit_m, self._warned = camera, limit_m, False
        self._images = self._views = 0
        self._earlier = self._latest = NO_EVIDENCE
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
        view = LensView(self._camera, map_from_body, inliers.take(mapped))
        self._latest, alone, fit = view.evidence, view.fit(), view.fit(self._earlier)
        change_m = np.linalg.norm((alone.bias - fit.bias)[3:])
        refocused = change_m > max(ONE_VIEW_SIGMAS * alone.sigma_m, _NEARLY_GONE * self._limit_m)
        if refocused:
            self._earlier, fit = NO_EVIDENCE, alone
        self.bias = fit.beyond_chance(_CHANCE_SIGMAS)
        self._judge(fit.errors)

    def _is_new(self, map_from_body: Pose) -> bool:
        if self._last is None:
            return True
        distance, angle = separation(self._last, map_from_body)
        return distance > _NEW_VIEW_M or angle > _NEW_VIEW_RAD

    def _judge(self, errors: Array) -> None:
        bias_m = float(np.linalg.norm(self.bias[3:]))
        self.unusable = bias_m > self._limit_m * (_NEARLY_GONE if self.unusable else 1)
        self.misfits = self.unusable or (self._views >= _VIEWS_TO_WARN and bias_m > _BIAS_TO_WARN_M)
        if self.misfits and not self._warned:
            self._warned = True
            scale, k1, aspect = errors[:3]
            _log.warning(
                "The camera does not fit its calibration in this map, which moves the pose by "
                f"about {100 * bias_m:.0f} cm: the true fx seems {scale + aspect:+.1%} from the "
                f"given one, fy {scale - aspect:+.1%} and k1 {k1:+.3f}. Calibrate it again."
            )
