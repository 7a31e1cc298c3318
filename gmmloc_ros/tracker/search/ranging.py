"""The odometry of a lone camera with no IMU, which takes its scale from the scan.

Its track is placed at the hint, on trust, so that new landmarks get rough ranges. That gives no map
pose: a survey must first confirm the place, with ranges that parallax has measured.
"""

from dataclasses import replace

import numpy as np

from gmmloc_ros.estimation.calibration import readout_s
from gmmloc_ros.geometry.poses import invert
from gmmloc_ros.geometry.rig import Rig
from gmmloc_ros.messages import SeedRequest, Seeds
from gmmloc_ros.tracker.estimator import Estimator
from gmmloc_ros.tracker.filter.scan_placing import placed_at, rescaled
from gmmloc_ros.tracker.filter.scan_update import with_planes
from gmmloc_ros.tracker.filter.temporal_landmarks import SEEDED, UNTESTED
from gmmloc_ros.tracker.search.scan_hint import ScanHint
from gmmloc_ros.tracker.track import Track
from gmmloc_ros.tracker.vision.capture import Capture

_IMU_WAIT_NS = 50_000_000
_LONGEST_BLIND_NS = 2_000_000_000  # after this, a hint no longer says what the camera sees
_LEAST_RANGES = 10
_HINT_SIGMAS = 3.0


class Ranging:
    def __init__(self, estimator: Estimator, rig: Rig) -> None:
        self._estimator, self._rig = estimator, rig
        self._track, self._has_scale = 0, False

    def start(self, capture: Capture, hint: ScanHint) -> None:
        """Start a track at the hint, unless an IMU will start one."""
        estimator, stamp_ns = self._estimator, capture.stamp_ns
        if hint.stamp_ns is None or hint.turn_rad >= np.pi:
            return
        newest_ns = estimator.imu.samples.newest_ns
        has_imu = newest_ns is not None and newest_ns > hint.stamp_ns
        if has_imu or not _IMU_WAIT_NS <= stamp_ns - hint.stamp_ns < _LONGEST_BLIND_NS:
            return
        estimator.start_at(capture, hint.map_from_body)
        track = estimator.track
        assert track is not None
        covariance = np.diag(np.repeat([hint.turn_rad, hint.radius_m], 3) / _HINT_SIGMAS) ** 2
        state = placed_at(track.state, self._rig, stamp_ns, hint.map_from_body, covariance, None)
        estimator.track = replace(track, state=state)
        self._track, self._has_scale = track.number, False

    def request(self, epoch: int, stamp_ns: int) -> SeedRequest | None:
        if (track := self._unconfirmed) is None or track.state.world_from_map is None:
            return None
        state, landmarks = track.state, track.state.landmarks
        if self._has_scale and not (landmarks.born_ns == stamp_ns).any():
            return None
        new = landmarks.take(landmarks.in_view & (landmarks.on_scan == UNTESTED))
        pose = invert(track.state.world_from_map) @ state.body.world_from_body
        return SeedRequest(epoch, stamp_ns, pose, state.calibration, new.ids, new.pixels)

    def accept(self, seeds: Seeds) -> None:
        """The first answer sets the scale. A track that sees too little of the scan is ended."""
        if (track := self._unconfirmed) is None or track.state.world_from_map is None:
            return
        state, landmarks = track.state, track.state.landmarks
        if not self._has_scale:
            _, rows, answers = np.intersect1d(landmarks.ids, seeds.ids, return_indices=True)
            anchors = invert(track.state.world_from_map) @ state.anchors[landmarks.anchors[rows]]
            ranges_m = np.linalg.norm(seeds.points[answers] - anchors[:, :3, 3], axis=1)
            factors = ranges_m * landmarks.inverse_ranges[rows]
            if np.count_nonzero(factors > 0) < _LEAST_RANGES:
                self._estimator.stop()
                return
            factor = float(np.median(factors[factors > 0]))
            state, self._has_scale = rescaled(state, factor, self._rig), True
        state = with_planes(state, seeds, readout_s(self._rig, state.calibration), SEEDED)
        self._estimator.track = replace(track, state=state)

    @property
    def _unconfirmed(self) -> Track | None:
        track = self._estimator.track
        is_ours = track is not None and track.number == self._track and not track.outcome.linked
        return track if is_ours else None
