"""What a rolling shutter does to one image's matches."""

import math
from dataclasses import replace

import numpy as np

from gmmloc_ros.arrays import Array, Pose
from gmmloc_ros.estimation.linear import solve, without_nan
from gmmloc_ros.estimation.pose import Matches
from gmmloc_ros.tracker.filter import layout as at
from gmmloc_ros.tracker.filter.view import Imaged, View

_NOTABLE_PX = 0.5  # at the first and the last row
_NEGLIGIBLE_PX = 0.03  # the same, for a point 1 m away
_LEAST_MATCHES, _ITERATIONS, _NOISE_PX = 12, 4, 0.7
_LEAST_DOUBT_S = 0.008  # of the readout, when there is no gyroscope to learn it well from
_UNKNOWNS = np.r_[at.VIEW_POSE, at.VIEW_SKEW.start : at.VIEW_SKEW.start + 3]


def unrolled(matches: Matches, view: View, map_from_body: Pose) -> Matches:
    """With the pixels where a global shutter would have seen them."""
    if math.hypot(*view.skew.tolist()) * view.camera.focal_px / 2 < _NEGLIGIBLE_PX:
        return matches
    imaged = _imaged(matches, replace(view, skew=np.zeros(6)), map_from_body)
    return matches._replace(pixels=matches.pixels - imaged.by_view[:, :, at.VIEW_SKEW] @ view.skew)


def skew_correction(found: Matches, view: View, map_from_body: Pose) -> Array | None:
    """The turn (3,) that the view's skew lacks, if it is in doubt and the matches show one."""
    px_per_rad = view.camera.focal_px / 2
    if len(found.rows) < _LEAST_MATCHES or view.skew_sigma * px_per_rad < _NOTABLE_PX / 3:
        return None
    imaged = _imaged(found, view, map_from_body)
    errors = without_nan(found.pixels - imaged.pixels) / _NOISE_PX
    jacobians = imaged.by_view[:, :, _UNKNOWNS] / _NOISE_PX
    sigma = max(view.skew_sigma, _LEAST_DOUBT_S * float(np.linalg.norm(view.twist[:3])))
    prior, step = np.diag(np.repeat([1.0, sigma**-2], [6, 3])), np.zeros(len(_UNKNOWNS))
    for _ in range(_ITERATIONS):
        weights = 1 / (1 + ((errors - jacobians @ step) ** 2).sum(axis=1) / 5)
        weighted = (jacobians * weights[:, None, None]).reshape(-1, len(step)).T
        step = solve(weighted @ jacobians.reshape(-1, len(step)) + prior, weighted @ errors.ravel())
    return step[6:] if np.linalg.norm(step[6:]) * px_per_rad > _NOTABLE_PX else None


def _imaged(matches: Matches, view: View, map_from_body: Pose) -> Imaged:
    pose = map_from_body @ view.camera.body_from_camera
    return view.image(matches.points, view.readout_shares(matches.pixels), pose)
