"""Whether given poses describe the motion that the images show."""

import logging

import cv2
import numpy as np

from gmmloc_ros.arrays import Array
from gmmloc_ros.config.mapping import MappingSettings
from gmmloc_ros.errors import MapError
from gmmloc_ros.geometry.poses import invert
from gmmloc_ros.mapping.pairing import Matches, rays_meet
from gmmloc_ros.mapping.views import ViewSet

_log = logging.getLogger(__name__)
_LEAST_INLIERS = 60  # for two images to vouch for their motion
_LEAST_AGREEMENT = 0.3  # of those matches, which the poses must explain too
_WARNING_SHARE = 0.1
_FURTHEST_ROW = 2  # the next image of the same camera, in stereo too


def check_poses(
    views: ViewSet, matches: Matches, map_from_body: Array, settings: MappingSettings
) -> None:
    """Refuse poses (F, 4, 4) that most successive images contradict, and warn if many do."""
    poses, agreeing, contradicting = views.map_from_cameras(map_from_body), 0, []
    for row, view in enumerate(views.all):
        partners = matches.with_later(row)
        for other, column in zip(partners.views, partners.features.T, strict=True):
            if other - row > _FURTHEST_ROW or views.all[other].frame != view.frame + 1:
                continue
            first = view.bearings.load()[column >= 0]
            second = views.all[other].bearings.load()[column[column >= 0]]
            tolerance = settings.match_error_px / view.camera.focal_px
            motion = invert(poses[other]) @ poses[row]
            explained = rays_meet(motion, first, second, 2 * tolerance).sum()
            if explained >= max(_LEAST_AGREEMENT * len(first), _LEAST_INLIERS / 2):
                agreeing += 1
            elif (possible := _epipolar_inliers(first, second, tolerance / 2)) >= _LEAST_INLIERS:
                if explained < _LEAST_AGREEMENT * possible:
                    contradicting.append(view.name)
                else:
                    agreeing += 1
    judged = agreeing + len(contradicting)
    if len(contradicting) <= _WARNING_SHARE * judged:
        return
    finding = (
        f"the images do not fit their poses: {len(contradicting)} of {judged} pairs of successive "
        f"keyframes show another motion, first at {contradicting[0]}"
    )
    if len(contradicting) > agreeing:
        raise MapError(
            f"{finding}. Check the order of the quaternions, that the poses are the IMU's and not "
            "their inverses, their stamps, and the calibration; or build without poses"
        )
    _log.warning(f"{finding}. The map is weak or absent there")


def _epipolar_inliers(first: Array, second: Array, tolerance_rad: float) -> int:
    """How many pairs of bearings (N, 3) the best motion explains."""
    ahead = (first[:, 2] > 0.3) & (second[:, 2] > 0.3)
    if ahead.sum() < _LEAST_INLIERS:
        return 0
    one, two = (rays[ahead, :2] / rays[ahead, 2:] for rays in (first, second))
    mask = cv2.findEssentialMat(one, two, np.eye(3), cv2.RANSAC, 0.99, tolerance_rad, 200)[1]
    return 0 if mask is None else int(np.count_nonzero(mask))
