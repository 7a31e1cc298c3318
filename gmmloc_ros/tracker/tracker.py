"""The stage that owns the live state. It never waits: answers are taken whenever they come."""

from dataclasses import replace

import numpy as np

from gmmloc_ros.arrays import Pose
from gmmloc_ros.config import Settings
from gmmloc_ros.estimation import calibration as cal
from gmmloc_ros.estimation.measuring import make_pyramid
from gmmloc_ros.geometry.rig import Rig
from gmmloc_ros.maps.hybrid import Map
from gmmloc_ros.messages import (
    Estimate,
    Fix,
    Frame,
    ImuSample,
    Odometry,
    Placement,
    Reason,
    SeedRequest,
    Seeds,
    State,
    Step,
)
from gmmloc_ros.tracker.estimator import Estimator
from gmmloc_ros.tracker.filter.scan_update import awaiting_planes
from gmmloc_ros.tracker.imu_model import RATE_WINDOW_NS
from gmmloc_ros.tracker.keyframes import Keyframes
from gmmloc_ros.tracker.reporter import Reporter
from gmmloc_ros.tracker.search.fixes import Fixes, Hint
from gmmloc_ros.tracker.search.scan_search import ScanSearch
from gmmloc_ros.tracker.track import MapStatus
from gmmloc_ros.tracker.vision.capture import Capture
from gmmloc_ros.tracker.warm_up import warm_up

_DISORDER_NS = 500_000_000  # an image further back than this starts a new timeline


class Tracker:
    """Runs the estimator on each image, and deals with the other stages. The map may be None."""

    def __init__(self, map: Map | None, rig: Rig, settings: Settings, epoch: int = 0) -> None:
        self.epoch = epoch
        self._map, self._rig, self._settings = map, rig, settings
        self._estimator = Estimator(map, rig, settings)
        self._reporter = Reporter(self._estimator, rig, settings)
        self._fixes = Fixes(self._estimator, settings.tracker)
        self._scan_search = ScanSearch(self._estimator, rig, settings)
        self._keyframes = Keyframes(self._estimator, rig, settings)
        self._latest: Capture | None = None
        self._straggler_ns: int | None = None
        self._repeated = False

    @property
    def state(self) -> State:
        return self._reporter.status.state

    @property
    def imu_disagrees(self) -> bool:
        return self._estimator.imu.disagrees

    @property
    def dropped_imu(self) -> int:
        return self._estimator.imu.samples.dropped

    @property
    def kidnaps(self) -> int:
        """How often a fix has moved `map` to `odom` for good."""
        return self._reporter.kidnaps

    @property
    def imu_lead_ns(self) -> int:
        """How far past an image's stamp the IMU's samples should reach, before it is tracked."""
        return self._estimator.time_shift_ns + RATE_WINDOW_NS

    @property
    def refinement(self) -> cal.Refinement:
        """The calibration as it is known so far."""
        belief, noise = self._reporter.belief, self._estimator.imu.measured_noise
        if belief is None:
            return cal.Refinement(
                self._rig, np.zeros(cal.SIZE), self._estimator.prior_sigmas, noise
            )
        return cal.Refinement(self._rig, belief.calibration, belief.calibration_sigmas, noise)

    def warm_up(self) -> None:
        """Load the compiled code, so that the first image is as quick as the others."""
        warm_up(self._map, self._rig, self._settings)

    def economize(self, wanted: bool) -> None:
        """For an overloaded computer: replace lost temporal landmarks only up to half as many."""
        self._estimator.upkeep.share = 0.5 if wanted else 1.0

    def add_imu(self, sample: ImuSample) -> None:
        if self._settings.imu.enabled:
            self._estimator.imu.samples.add(sample)

    def track(self, frame: Frame) -> Step:
        """Take one image. The step says what the other stages should now do."""
        images = frame.images[: len(self._rig.cameras)]
        for camera, image in zip(self._rig.cameras, images, strict=False):
            camera.check_size(image)
        if not self._is_in_order(frame.stamp_ns):
            return Step(Estimate.without_pose(frame.stamp_ns, self.state, Reason.OUT_OF_ORDER))
        capture = Capture(frame.stamp_ns, tuple(map(make_pyramid, images)))
        self._repeated, self._latest = capture.repeats(self._latest), capture
        self._estimator.step(capture, usable=not self._repeated)
        if self._repeated or self._map is None:
            return self._step(capture)
        if self._map.structure.is_empty:
            return self._step_in_scan(capture)
        self._fixes.follow(capture)
        step = self._step(capture)
        is_keyframe = step.keyframe is not None
        query = self._fixes.query(self.epoch, capture, self._reporter.status, is_keyframe)
        return replace(step, query=query)

    def accept_fix(self, fix: Fix) -> Step | None:
        """Returns a step if the fix localizes the latest image anew."""
        if fix.epoch != self.epoch or self._latest is None:
            return None
        capture = None if self._repeated else self._latest
        placed = self._fixes.accept(fix, capture, self._reporter.status)
        return self._step(self._latest) if placed else None

    def accept_placement(self, placement: Placement) -> Step | None:
        """Returns a step if the placement localizes the latest image anew."""
        if placement.epoch != self.epoch or self._latest is None:
            return None
        return self._step(self._latest) if self._scan_search.accept(placement) else None

    def accept_seeds(self, seeds: Seeds) -> None:
        if seeds.epoch == self.epoch:
            self._scan_search.ranging.accept(seeds)
            self._estimator.take_planes(seeds)

    def propagate(self) -> Odometry | None:
        """The odometry at the newest IMU sample. None without the IMU, or too long blind."""
        return self._reporter.propagate()

    def hint(self, map_from_body: Pose, radius_m: float | None = None) -> None:
        """Search afresh, around this pose before anywhere else. With no radius it is a start."""
        self.reset()
        self._fixes.hint = Hint(map_from_body, radius_m or self._settings.ros.hint_radius_m)
        self._scan_search.hint(map_from_body, radius_m)

    def reset(self) -> None:
        """Forget the map pose. The odometry goes on."""
        self._estimator.unplace()
        self._fixes.forget()
        self._scan_search.forget()
        self._reporter.status, self.epoch = MapStatus(), self.epoch + 1

    def _is_in_order(self, stamp_ns: int) -> bool:
        """One old image is a straggler. A second that follows it starts a new timeline."""
        straggler_ns, self._straggler_ns = self._straggler_ns, None
        if self._latest is None or stamp_ns > self._latest.stamp_ns:
            return True
        if self._latest.stamp_ns - stamp_ns < _DISORDER_NS:
            return False
        if straggler_ns is None or stamp_ns <= straggler_ns:
            self._straggler_ns = stamp_ns
            return False
        self.reset()
        self._estimator.stop()
        self._reporter.restart()
        return True

    def _step_in_scan(self, capture: Capture) -> Step:
        search, stamp_ns = self._scan_search, capture.stamp_ns
        search.follow(capture)
        step = self._step(capture)
        request = step.seed_request or search.ranging.request(self.epoch, stamp_ns)
        survey = search.survey(self.epoch, stamp_ns, self._reporter.status)
        return replace(step, seed_request=request, survey=survey)

    def _step(self, capture: Capture) -> Step:
        """Report the latest image, and ask of the seeder and the smoother what is due."""
        estimate = self._reporter.report(capture.stamp_ns, self._repeated)
        track, belief, motion = self._estimator.track, self._reporter.belief, estimate.motion
        if motion is None or track is None or belief is None:
            return Step(estimate)
        keyframe = request = None
        if self._keyframes.is_due(capture.stamp_ns):
            keyframe = self._keyframes.make(self.epoch, track, motion, belief.calibration)
        landmarks = track.state.landmarks
        is_due = keyframe is not None or (landmarks.born_ns == capture.stamp_ns).any()
        has_scan = self._map is not None and self._map.mixture is not None
        if has_scan and is_due and len(rows := awaiting_planes(track.state)):
            request = SeedRequest(
                self.epoch,
                capture.stamp_ns,
                motion.map_from_body,
                belief.calibration,
                ids=landmarks.ids[rows],
                pixels=landmarks.pixels[rows],
            )
        return Step(estimate, seed_request=request, keyframe=keyframe)
