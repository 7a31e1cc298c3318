"""What the tracker tells the smoother."""

from dataclasses import replace

import numpy as np

from gmmloc_ros.arrays import Array
from gmmloc_ros.config import Settings
from gmmloc_ros.estimation.calibration import calibrated_cameras, readout_s
from gmmloc_ros.estimation.linear import inverse
from gmmloc_ros.estimation.pose import NO_MATCHES, Matches, solve_pose
from gmmloc_ros.estimation.reprojection import Optics, isotropic
from gmmloc_ros.geometry.rig import Rig
from gmmloc_ros.messages import Keyframe, Motion
from gmmloc_ros.tracker.estimator import Estimator
from gmmloc_ros.tracker.filter.map_update import LASTING_SIGMAS
from gmmloc_ros.tracker.filter.temporal_update import map_points
from gmmloc_ros.tracker.track import Track
from gmmloc_ros.tracker.vision.rolling_shutter import unrolled

_TEMPORAL_SIGMA_PX = 0.5
_LONGEST_LINK_S = 2.0


class Keyframes:
    def __init__(self, estimator: Estimator, rig: Rig, settings: Settings) -> None:
        self._estimator, self._rig, self._settings = estimator, rig, settings
        self._previous_ns = 0

    def is_due(self, stamp_ns: int) -> bool:
        interval_ns = 0.98e9 * self._settings.tracker.keyframe_interval_s  # stamps jitter
        return abs(stamp_ns - self._previous_ns) >= interval_ns

    def make(self, epoch: int, track: Track, motion: Motion, calibration: Array) -> Keyframe:
        """For the latest image, as the published `motion` and `calibration` (24,) have it."""
        estimator, stamp_ns, pose = self._estimator, motion.stamp_ns, motion.map_from_body
        prior = self._unrolled(track, motion, calibration)
        # Beyond the map vision alone has no say of its own, so the tracker's belief stands in.
        visual_pose, information = pose, inverse(motion.covariance)
        if len(prior.rows):
            optics = Optics.of(calibrated_cameras(self._rig, calibration))
            solution = solve_pose(optics, prior, pose, None, self._settings.alignment.max_error_px)
            inflation = 1 + LASTING_SIGMAS**2
            visual_pose, information = solution.map_from_body, solution.information / inflation
            prior = prior._replace(whitening=prior.whitening / np.sqrt(inflation * solution.noise))
        temporal = _ranged_matches(track)
        seen, noise = Matches.join([prior, temporal]), estimator.imu.noise
        previous_ns, self._previous_ns = self._previous_ns, stamp_ns
        return Keyframe(
            epoch=epoch,
            stamp_ns=stamp_ns,
            previous_stamp_ns=previous_ns,
            map_from_body=pose,
            velocity=motion.velocity,
            bias=track.state.body.bias,
            calibration=calibration,
            visual_pose=visual_pose,
            visual_information=information,
            imu=self._imu_rows(track, previous_ns, stamp_ns),
            imu_noise=np.array([noise.gyro_noise, noise.accel_noise]),
            cameras=seen.cameras,
            pixels=seen.pixels,
            whitening=seen.whitening,
            points=seen.points,
            temporal_ids=np.concatenate([np.full(len(prior.rows), -1), temporal.rows]),
        )

    def _unrolled(self, track: Track, motion: Motion, calibration: Array) -> Matches:
        if track.outcome.prior is None:
            return NO_MATCHES
        inliers, readout = track.outcome.prior.inliers, readout_s(self._rig, calibration)
        return Matches.join(
            [
                unrolled(
                    inliers.seen_by(number),
                    replace(view, skew=readout * view.twist),
                    motion.map_from_body,
                )
                for number, view in enumerate(self._estimator.views(motion.stamp_ns))
            ]
        )

    def _imu_rows(self, track: Track, previous_ns: int, stamp_ns: int) -> Array:
        rows, shift_ns = None, self._estimator.time_shift_ns
        if track.outcome.inertial and stamp_ns - previous_ns < _LONGEST_LINK_S * 1e9:
            rows = self._estimator.imu.samples.between(previous_ns + shift_ns, stamp_ns + shift_ns)
        return np.empty((0, 7)) if rows is None else rows


def _ranged_matches(track: Track) -> Matches:
    """The temporal landmarks in view that have a range, with their ids as rows."""
    landmarks, (rows, points) = track.state.landmarks, map_points(track.state)
    whitening = isotropic(len(rows), _TEMPORAL_SIGMA_PX)
    return Matches(
        landmarks.ids[rows],
        np.zeros(len(rows), np.int64),
        points,
        landmarks.pixels[rows],
        whitening,
    )
