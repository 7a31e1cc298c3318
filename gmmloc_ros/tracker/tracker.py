"""The stage that owns the live state. It never waits: answers are taken whenever they come."""

from dataclasses import replace

import numpy as np

from gmmloc_ros.arrays import Pose
from gmmloc_ros.config import Settings
from gmmloc_ros.estimation.measuring import make_pyramid
from gmmloc_ros.estimation.uncertainty import position_sigma
from gmmloc_ros.geometry.poses import invert, separation
from gmmloc_ros.geometry.rig import Rig
from gmmloc_ros.maps.hybrid import Map
from gmmloc_ros.messages import (
    Estimate,
    Fix,
    Frame,
    ImuSample,
    Motion,
    Query,
    Seeds,
    Smoothed,
    State,
    Step,
)
from gmmloc_ros.tracker.inquiry import Inquiry, Question
from gmmloc_ros.tracker.track import Capture, Track

_NEARBY_M, _NEARBY_RAD = 0.5, 0.2
_DISORDER_NS = 500_000_000  # an image further back than this starts a new timeline
_NO_HINT = np.eye(4), 0.0


class Tracker:
    """Decides when the track is held, lost or found again, and when to ask the relocalizer."""

    def __init__(self, map: Map, rig: Rig, settings: Settings, epoch: int = 0) -> None:
        self.state, self.epoch = State.INITIALIZING, epoch
        self._map, self._rig, self._settings = map, rig, settings
        self._track = Track(map, rig, settings)
        self._inquiry = Inquiry(settings.tracker)
        self._latest: Capture | None = None
        self._hint: tuple[Pose, float] = _NO_HINT
        self._straggler_ns: int | None = None
        self._frozen = False  # the camera repeats one image while the IMU moves

    @property
    def imu_disagrees(self) -> bool:
        return self._track.motion.disagrees

    @property
    def lens_misfits(self) -> bool:
        return self._track.lens.misfits

    @property
    def dropped_imu(self) -> int:
        return self._track.motion.samples.dropped

    def warm_up(self) -> None:
        """Load the compiled code, so that the first image is as quick as the others."""
        Track(self._map, self._rig, self._settings).exercise()

    def add_imu(self, sample: ImuSample) -> None:
        if self._settings.imu.enabled:
            self._track.motion.samples.add(sample)

    def track(self, frame: Frame) -> Step:
        """Predict, match and solve. The step says what the other stages should now do."""
        images = frame.images[: len(self._rig.cameras)]
        for camera, image in zip(self._rig.cameras, images, strict=False):
            camera.check_size(image)
        if not self._is_in_order(frame.stamp_ns):
            return self.unlocalized(frame.stamp_ns)
        previous, capture = self._latest, Capture(frame.stamp_ns, tuple(map(make_pyramid, images)))
        self._latest = capture
        self._inquiry.see(capture.stamp_ns, capture.pyramids[0])
        self._track.motion.advance(capture.stamp_ns)
        self._frozen = capture.repeats(previous) and (
            self._frozen or self._track.motion.has_moved()
        )
        if self._frozen:
            return self._coast(capture)
        step = self._track.follow(capture, self.epoch, self.state is State.TRACKING)
        return self._with_query(self._held(step) or self._coast(capture), capture)

    def accept_fix(self, fix: Fix) -> Step | None:
        """Returns a step if the fix localizes the latest image, which had no pose.

        A fix that refutes the track begins a new epoch.
        """
        question = self._inquiry.answered_by(fix) if fix.epoch == self.epoch else None
        if question is None or not fix.found or self._latest is None or self._frozen:
            return None
        self._track.prefer(fix.landmarks)
        if self.state is State.TRACKING:
            self._reconcile(fix, question)
            return None
        guess = self._track.carry_forward(fix, question.images)
        if guess is None:
            return None
        if self.state is State.COASTING and separation(self._hint[0], guess)[0] > _NEARBY_M:
            return None  # until the coast ends, the prediction counts for more than a look-alike
        return self._held(self._track.resume(self._latest, self.epoch, guess))

    def accept_seeds(self, seeds: Seeds) -> None:
        if seeds.epoch == self.epoch:
            self._track.nursery.accept(seeds)

    def accept_smoothed(self, smoothed: Smoothed) -> None:
        if smoothed.epoch == self.epoch:
            self._track.keyframes.accept(smoothed)

    def propagate(self) -> Motion | None:
        """The state at the newest IMU sample. None without the IMU, or too long without vision."""
        return self._track.propagate()

    def hint(self, map_from_body: Pose, radius_m: float) -> None:
        """Start afresh, and search around this pose before searching everywhere."""
        self.reset()
        self._hint = map_from_body, radius_m

    def reset(self) -> None:
        self._lose()
        self.state, self._latest = State.INITIALIZING, None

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
        return True

    def _held(self, step: Step | None) -> Step | None:
        if step is not None:
            self.state, self._hint = State.TRACKING, _NO_HINT
        return step

    def _coast(self, capture: Capture) -> Step:
        if (predicted := self._track.coast(capture.stamp_ns)) is not None:
            self.state, self._hint = State.COASTING, (predicted, _NEARBY_M)
        elif self.state in (State.TRACKING, State.COASTING):
            self._lose()
        return self.unlocalized(capture.stamp_ns)

    def _lose(self) -> None:
        self.state, self.epoch, self._hint = State.LOST, self.epoch + 1, _NO_HINT
        self._inquiry.forget()
        self._track.forget()

    def _with_query(self, step: Step, capture: Capture) -> Step:
        motion, stamp_ns, pyramid = step.estimate.motion, capture.stamp_ns, capture.pyramids[0]
        support = None if motion is None else len(step.estimate.prior_pixels)
        if not self._inquiry.is_due(
            stamp_ns, support, self._track.unmet, step.keyframe is not None
        ):
            return step
        self._inquiry.ask(stamp_ns, pyramid, None if motion is None else motion.map_from_body)
        return replace(step, query=Query(self.epoch, stamp_ns, pyramid[0], *self._hint))

    def _reconcile(self, fix: Fix, question: Question) -> None:
        """A fix that came while tracking removes drift, or shows that this is the wrong place."""
        placed, track, weak = (
            question.map_from_body,
            self._track,
            self._settings.tracker.weak_support,
        )
        if placed is None or track.support >= weak:
            return
        distance, angle = separation(placed, fix.map_from_body)
        if distance > _NEARBY_M or angle > _NEARBY_RAD:
            # Where the map expects nothing, an unbroken track outweighs what may be a look-alike.
            if track.unmet >= weak or len(fix.landmarks) > 2 * track.best_support:
                self._lose()
        elif distance > 3 * position_sigma(fix.covariance):
            track.shift(fix.map_from_body @ invert(placed))
            self.epoch += 1

    def unlocalized(self, stamp_ns: int) -> Step:
        """The step of an image that gets no pose."""
        return Step(Estimate.without_pose(stamp_ns, self.state, self._track.motion.inertial))
