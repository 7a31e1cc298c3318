"""How wrong the map may be for the present view, and how much of that error is new to it."""

import math

import numpy as np

from gmmloc_ros.arrays import Array, Pose
from gmmloc_ros.estimation.linear import inverse, lengths, median
from gmmloc_ros.geometry.poses import separation
from gmmloc_ros.maps.structure import VisualStructure
from gmmloc_ros.tracker.filter.map_update import MapMeasurement
from gmmloc_ros.tracker.vision.prior_matcher import PriorMatches

_BASELINE_M, _LARGEST_STRAIN = 1.0, 0.03
_NEAR_M = 0.15  # between two keyframes, this is no extrapolation
_SHARED_M, _SHARED_RAD = 2.0, 1.5  # views this far apart share little of that error
_REMEMBERED_NS = 2_000_000_000
_MEDIAN_SIGMAS = 1.177  # the median length of a 2D normal
_NARROW_COVERAGE = 0.2  # matches in less of the image share their errors, and hide a wrong pose
_LOCAL = 0.25  # of the keyframes' error: this much differs from place to place
_LARGEST_LOCAL_M = 0.02  # images tie keyframes together better than this; the rest is the frame's
_DOUBTFUL_SKEW_PX = 0.5  # a sigma, at the first and the last row
_ROLLING_S = 0.005
_LEAST_INFORMATION = 1e-3 * np.eye(6)


class MapError:
    """`extrapolated_m` is the position sigma that came of the last view's distance from the map."""

    def __init__(self, structure: VisualStructure) -> None:
        self.extrapolated_m = 0.0
        self._structure = structure
        self._seen_ns = np.zeros(len(structure.landmark_points), np.int64)
        self._residuals = np.zeros(2)  # in rad and m
        self._last: Pose | None = None

    @property
    def unseen(self) -> Array:
        """The covariance (6, 6) of what moves the pose and shows in no residual.

        That is the keyframes' error against the map's frame, the map's strain far from them, and
        the shift of whole surfaces' patches under a new light, which is taken to be as large as the
        residuals that do show. The filter has the strain as state too, but cannot measure it well.
        """
        s, (turn_rad, shift_m) = self._structure, self._residuals.tolist()
        of_turn = s.rotation_sigma_rad**2 + turn_rad**2
        of_shift = s.position_sigma_m**2 + shift_m**2 + self.extrapolated_m**2 / 3
        return np.diag([of_turn] * 3 + [of_shift] * 3)

    def measurement(self, matches: PriorMatches, stamp_ns: int) -> MapMeasurement:
        """Landmarks share errors of depth, which cancel near their keyframes and nowhere else."""
        s, first, pose = self._structure, matches.first, matches.solution.map_from_body
        origins = s.keyframe_poses[s.patch_keyframes[first.rows], :3, 3]
        nearest_m = float(lengths(origins - pose[:3, 3]).min())
        range_m = median(lengths(first.points - pose[:3, 3]))
        # Over the keyframes' baseline, their errors become one of scale.
        strain = math.hypot(s.position_sigma_m, s.rotation_sigma_rad * range_m) / _BASELINE_M
        beyond_m = max(nearest_m - _NEAR_M, 0)
        local_m = _LOCAL * min(s.position_sigma_m, _LARGEST_LOCAL_M)
        shift_m = math.hypot(local_m, min(strain, _LARGEST_STRAIN) * beyond_m)
        turn_rad = math.hypot(_LOCAL * s.rotation_sigma_rad, shift_m / range_m)
        moved_m, turned_rad = (0.0, 0.0) if self._last is None else separation(self._last, pose)
        travelled = moved_m / (_SHARED_M + nearest_m) + turned_rad / _SHARED_RAD
        crowding = _crowding(matches)
        is_new = abs(stamp_ns - self._seen_ns[first.rows]) > _REMEMBERED_NS
        return MapMeasurement(
            map_from_body=pose,
            skew=matches.view.skew,
            covariance=crowding * inverse(matches.solution.information + _LEAST_INFORMATION),
            inliers=matches.inliers,
            noise=matches.solution.noise,
            crowding=crowding,
            map_sigmas=np.array([turn_rad, shift_m]),
            map_renewed=1 - math.exp(-2 * travelled),
            landmarks_renewed=int(np.count_nonzero(is_new)) / len(is_new),
        )

    def rest_on_scan(self, errors: Array) -> None:
        """The scan alone holds the pose, and may leave this turn and shift (2,) in it."""
        self._residuals = errors

    def remember(self, matches: PriorMatches, measured: MapMeasurement, stamp_ns: int) -> None:
        self._seen_ns[measured.inliers.rows], self._last = stamp_ns, measured.map_from_body
        # A glimpse of the map does not undo the error that an earlier, fuller view has left.
        now_m = math.sqrt(3) * float(measured.map_sigmas[1])
        is_glimpse = matches.coverage < _NARROW_COVERAGE and now_m > self.extrapolated_m / 3
        self.extrapolated_m = max(now_m, self.extrapolated_m) if is_glimpse else now_m
        solution = matches.solution
        angles = solution.errors_px[solution.inliers] / matches.view.camera.focal_px
        ranges_m = lengths(matches.inliers.points - solution.map_from_body[:3, 3])
        residuals = np.array([median(angles), median(angles * ranges_m)]) / _MEDIAN_SIGMAS
        self._residuals = residuals * math.sqrt(solution.noise)  # less if image noise explains them


def _crowding(matches: PriorMatches) -> float:
    """How many of the matches count as one.

    Under a wrong skew, only those patches are found that fit some wrong pose, and they fit loosely.
    So while the skew is in doubt, loose matches count by their share of those tried, squared.
    """
    crowding, view = 1 + (_NARROW_COVERAGE / matches.coverage) ** 2, matches.view
    is_rolling = abs(view.readout_s) > _ROLLING_S
    is_in_doubt = view.skew_sigma * view.camera.focal_px / 2 > _DOUBTFUL_SKEW_PX
    if is_rolling and is_in_doubt and matches.is_loose:
        crowding *= (matches.tried / matches.count) ** 2
    return crowding
