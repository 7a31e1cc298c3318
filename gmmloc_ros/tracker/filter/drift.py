"""The drift that temporal landmarks leave behind, and that their residuals do not show.

A patch's error grows with the change of view, so it does not average out while it is watched. The
filter takes each image's error for new, and would be too sure. So scale and place wander, in
proportion to the patches' errors and to the root of the change of view.
"""

import math

from gmmloc_ros.estimation.linear import lengths, median
from gmmloc_ros.estimation.pose import Matches
from gmmloc_ros.tracker.filter import layout as at
from gmmloc_ros.tracker.filter.map_update import drifted
from gmmloc_ros.tracker.filter.state import FilterState
from gmmloc_ros.tracker.filter.view import View

_PLACE = 4.0  # times a patch's error as an angle, for each root of a radian
_SCALE = 40.0  # the same; a range rests on a parallax that is only a small part of a radian
_LEAST_INVERSE_RANGE = 0.1


def with_drift(state: FilterState, view: View, matches: Matches, stamp_ns: int) -> FilterState:
    """With the drift since the landmarks were last seen, which `matches` are of."""
    inverse_range = median(state.landmarks.inverse_ranges[matches.rows])
    inverse_range = max(inverse_range, _LEAST_INVERSE_RANGE)
    rate, speed = lengths(view.twist.reshape(2, 3))
    change_rad = (rate + inverse_range * speed) * (stamp_ns - state.landmarks.seen_ns.max()) / 1e9
    precisions = matches.whitening[:, 0, 0] * matches.whitening[:, 1, 1]
    error_rad = state.temporal_noise / math.sqrt(median(precisions)) / view.camera.focal_px
    wander = error_rad * math.sqrt(change_rad)

    stretch = state.scale_direction()  # of the structure alone, and about the camera
    stretch[: at.FIXED] = 0
    stretch[at.FIXED : state.first_range].reshape(-1, 6)[:, 3:] -= view.world_from_camera[:3, 3]
    state = state.loosened(_SCALE * wander * stretch[:, None])
    if state.world_from_map is None:
        return state
    return drifted(state, _PLACE * wander, _PLACE * wander / inverse_range)
