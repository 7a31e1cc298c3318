"""The stage that owns the live state. It never waits: answers are taken whenever they come."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from gmmloc_ros.arrays import Array, Pose
from gmmloc_ros.config import Settings
from gmmloc_ros.estimation.measuring import Pyramid, make_pyramid
from gmmloc_ros.estimation.pose import NO_MATCHES, Matches, PosePrior
from gmmloc_ros.estimation.uncertainty import honest, map_covariance, position_sigma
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
    SeedRequest,
    Seeds,
    Smoothed,
    State,
    Step,
)
from gmmloc_ros.tracker.inquiry import Inquiry, Question
from gmmloc_ros.tracker.keyframes import Keyframes
from gmmloc_ros.tracker.locator import Locator, Sighting
from gmmloc_ros.tracker.motion import MotionModel
from gmmloc_ros.tracker.nursery import Nursery
from gmmloc_ros.tracker.temporal import TemporalStore

_GOOD_ENOUGH = 0.75  # of the last image's matches; with fewer, the next guess is tried as well
_NEARBY_M, _NEARBY_RAD = 0.5, 0.2
_DISORDER_NS = 500_000_000  # an image further back than this starts a new timeline


@dataclass(frozen=True)
class _Image:
    stamp_ns: int
    pyramids: tuple[Pyramid, ...]


@dataclass(frozen=True)
class _Tracked:
    """The last localized image, and the error that its pose has beyond the solver's."""

    image: _Image
    inliers: Matches
    outer_covariance: Array


class Tracker:
    def __init__(self, map: Map, rig: Rig, settings: Settings, epoch: int = 0) -> None:
        self.state, self.epoch = State.INITIALIZING, epoch
        self._map, self._rig, self._settings, self._config = map, rig, settings, settings.tracker
        self._map_covariance = map_covariance(map.structure)
        self._motion = MotionModel(rig, map.up, settings.imu)
        self._store = TemporalStore(settings.temporal.capacity)
        self._nursery = Nursery(self._store, settings)
        self._locator = Locator(map.structure, self._store, rig, settings)
        self._keyframes = Keyframes(self._config.keyframe_interval_s, self._motion, self._store)
        self._inquiry = Inquiry(self._config)
        self._latest: _Image | None = None
        self._tracked: _Tracked | None = None
        self._hint = np.eye(4), 0.0
        self._best_support = 0

    @property
    def imu_disagrees(self) -> bool:
        return self._motion.disagrees

    @property
    def dropped_imu(self) -> int:
        return self._motion.samples.dropped

    def warm_up(self) -> None:
        """Load the compiled code, so that the first image is as quick as the others."""
        camera, scratch = self._rig.cameras[0], Tracker(self._map, self._rig, self._settings)
        image = np.random.default_rng(0).integers(0, 256, (camera.height, camera.width), np.uint8)
        pyramid, pose = make_pyramid(image), np.eye(4)
        scratch._locator.sight([pyramid], pose, None, np.zeros(6))
        search = scratch._locator.search(pyramid, pose, np.zeros(6))
        scratch._nursery.sow(search, np.empty((0, 2)), 1.0, np.zeros(2), 0)

    def add_imu(self, sample: ImuSample) -> None:
        if self._settings.imu.enabled:
            self._motion.samples.add(sample)

    def track(self, frame: Frame) -> Step:
        """Predict, match and solve. The step says what the other stages should now do."""
        for camera, pixels in zip(self._rig.cameras, frame.images, strict=False):
            camera.check_size(pixels)
        if self._latest is not None and frame.stamp_ns <= self._latest.stamp_ns:
            if self._latest.stamp_ns - frame.stamp_ns < _DISORDER_NS:
                return Step(self._unlocalized(frame.stamp_ns))
            self.reset()
        images = frame.images[: len(self._rig.cameras)]
        image = self._latest = _Image(frame.stamp_ns, tuple(make_pyramid(each) for each in images))
        self._inquiry.see(image.stamp_ns, image.pyramids[0])
        self._motion.advance(image.stamp_ns)
        step = self._accept(image, self._follow(image))
        return self._with_query(step or self._coast(image), image)

    def accept_fix(self, fix: Fix) -> Step | None:
        """Returns a step if the fix localizes the latest image, which had no pose."""
        question = self._inquiry.answered_by(fix) if fix.epoch == self.epoch else None
        if question is None or not fix.found or self._latest is None:
            return None
        self._locator.local_map.remember(fix.landmarks, fix.landmarks[:0])
        if self.state is State.TRACKING:
            self._reconcile(fix, question)
            return None
        return self._resume(fix, question, self._latest)

    def accept_seeds(self, seeds: Seeds) -> None:
        if seeds.epoch == self.epoch:
            self._nursery.accept(seeds)

    def accept_smoothed(self, smoothed: Smoothed) -> None:
        if smoothed.epoch == self.epoch:
            self._keyframes.accept(smoothed)

    def propagate(self) -> Motion | None:
        """The state at the newest IMU sample. None without the IMU, or too long without vision."""
        motion = self._motion.propagate()
        if motion is None or self._tracked is None:
            return None
        blind_ns = motion.stamp_ns - self._rig.time_shift_ns - self._tracked.image.stamp_ns
        if blind_ns > self._config.coast_s * 1e9:
            return None
        return replace(
            motion, covariance=honest(motion.covariance) + self._tracked.outer_covariance
        )

    def hint(self, map_from_body: Pose, radius_m: float) -> None:
        """Start afresh, and search around this pose before searching everywhere."""
        self.reset()
        self._hint = map_from_body, radius_m

    def reset(self) -> None:
        self._lose()
        self.state, self._latest, self._hint = State.INITIALIZING, None, (np.eye(4), 0.0)

    def _follow(self, image: _Image) -> Sighting | None:
        """The best convincing sighting, from as few guesses as it takes."""
        if (tracked := self._tracked) is None:
            return None
        best = None
        for sighting, least in self._attempts(image, tracked):
            if sighting.is_convincing(least) and (best is None or sighting.count > best.count):
                best = sighting
            if best is not None and best.count >= _GOOD_ENOUGH * len(tracked.inliers.rows):
                break
        return best

    def _attempts(self, image: _Image, tracked: _Tracked) -> Iterator[tuple[Sighting, int]]:
        locator, least = self._locator, self._config.min_inliers
        pair = tracked.image.pyramids[0], image.pyramids[0]
        for prediction in self._motion.predictions(image.stamp_ns):
            prior, twist = prediction.prior, prediction.twist
            sure = prediction.tight and self.state is State.TRACKING
            needed = least if sure else 2 * least
            if prediction.tight:
                yield locator.sight(image.pyramids, prior.map_from_body, prior, twist), needed
            guess = locator.flow_to(pair, tracked.inliers, prior)
            if guess is not None:
                yield locator.sight(image.pyramids, guess, prior, twist), needed

    def _accept(self, image: _Image, sighting: Sighting | None) -> Step | None:
        """Make a sighting the state, unless it leaves the position too uncertain."""
        if sighting is None:
            return None
        solution, inliers, stamp_ns = sighting.solution, sighting.inliers, image.stamp_ns
        visual = np.linalg.inv(solution.information + 1e-3 * np.eye(6))
        inherited = self._locator.inherited_covariance(sighting)
        expected = self._motion.covariance_after(solution, visual)
        if not position_sigma(honest(expected) + inherited) <= self._config.max_sigma_m:
            return None
        motion = self._motion.correct(stamp_ns, solution, visual)
        drift = honest(motion.covariance) + inherited
        is_keyframe = self._keyframes.is_due(stamp_ns)
        self._locator.learn(sighting, image.pyramids[0], stamp_ns, is_keyframe)
        request = self._tend_seeds(image, sighting, motion.map_from_body, drift, is_keyframe)
        keyframe = None
        if is_keyframe:
            seeds = self._nursery.rows
            keyframe = self._keyframes.make(
                self.epoch, motion, sighting, seeds, self._nursery.pixels[seeds]
            )
        self.state, self._hint = State.TRACKING, (motion.map_from_body, _NEARBY_M)
        self._tracked = _Tracked(image, inliers, inherited + self._map_covariance)
        self._best_support = max(self._best_support, len(sighting.prior_rows))
        motion = replace(motion, covariance=drift + self._map_covariance)
        return Step(self._estimate(stamp_ns, motion, inliers), None, request, keyframe)

    def _tend_seeds(
        self, image: _Image, sighting: Sighting, pose: Pose, drift: Array, is_keyframe: bool
    ) -> SeedRequest | None:
        config, pyramids = self._settings.temporal, image.pyramids
        if not config.enabled:
            return None
        search = self._locator.search(pyramids[0], pose, sighting.twist)
        if self._tracked is not None:
            self._nursery.update(self._tracked.image.pyramids[0], search, image.stamp_ns)
        scarce = sighting.count + len(self._nursery.rows) < config.seeds / 2
        if sighting.coverage >= config.enough_coverage or not (is_keyframe or scarce):
            return None
        range_m = np.median(np.linalg.norm(sighting.inliers.points - pose[:3, 3], axis=1))
        variances = np.diag(drift).reshape(2, 3).mean(axis=1)
        rows = self._nursery.sow(
            search, sighting.inliers.pixels, range_m, variances, image.stamp_ns
        )
        if not len(rows):
            return None
        if len(pyramids) > 1:
            second = self._locator.search(pyramids[1], pose, sighting.twist, 1)
            self._nursery.add_stereo(rows, pyramids[0], second)
        return SeedRequest(
            self.epoch, image.stamp_ns, pose, self._store.ids[rows], self._nursery.pixels[rows]
        )

    def _coast(self, image: _Image) -> Step:
        if self._tracked is not None:
            self.state = State.COASTING
            if image.stamp_ns - self._tracked.image.stamp_ns >= 0.99 * self._config.coast_s * 1e9:
                self._lose()
            else:
                predicted = self._motion.predictions(image.stamp_ns)[0].prior.map_from_body
                self._hint = predicted, _NEARBY_M
        return Step(self._unlocalized(image.stamp_ns))

    def _lose(self) -> None:
        self.state, self.epoch = State.LOST, self.epoch + 1
        self._tracked, self._best_support = None, 0
        self._inquiry, self._hint = Inquiry(self._config), (np.eye(4), 0.0)
        self._motion.forget()
        self._store.clear()
        self._keyframes.clear()

    def _with_query(self, step: Step, image: _Image) -> Step:
        motion = step.estimate.motion
        support = None if motion is None else len(step.estimate.prior_pixels)
        if not self._inquiry.is_due(image.stamp_ns, support, step.keyframe is not None):
            return step
        pose = None if motion is None else motion.map_from_body
        self._inquiry.ask(image.stamp_ns, image.pyramids[0], pose)
        hint, radius_m = self._hint
        query = Query(
            self.epoch, image.stamp_ns, image.pyramids[0][0], hint, radius_m * (motion is None)
        )
        return replace(step, query=query)

    def _resume(self, fix: Fix, question: Question, image: _Image) -> Step | None:
        """Carry a fix through the images that came while it was made."""
        guess: Pose | None = fix.map_from_body
        if len(question.images) > 1:
            points, count = self._map.structure.landmark_points, len(fix.landmarks)
            known = Matches.of(fix.landmarks, points, fix.pixels, np.zeros((count, 2, 2)))
            loose = PosePrior(fix.map_from_body, np.eye(6))
            guess = self._locator.flow_to(list(question.images), known, loose)
        if guess is None:
            return None
        if self.state is State.COASTING and separation(self._hint[0], guess)[0] > _NEARBY_M:
            return None  # until the coast ends, the prediction counts for more than a look-alike
        predictions = self._motion.predictions(image.stamp_ns)
        twist = predictions[0].twist if predictions else np.zeros(6)
        sighting = self._locator.sight(image.pyramids, guess, None, twist)
        if not sighting.is_convincing(2 * self._config.min_inliers):
            return None
        return self._accept(image, sighting)

    def _reconcile(self, fix: Fix, question: Question) -> None:
        """A fix that came while tracking removes drift, or shows that this is the wrong place."""
        if question.map_from_body is None or self._tracked is None:
            return
        if np.count_nonzero(~self._tracked.inliers.temporal) >= self._config.weak_support:
            return
        distance, angle = separation(question.map_from_body, fix.map_from_body)
        if distance > _NEARBY_M or angle > _NEARBY_RAD:
            if len(fix.landmarks) > 2 * self._best_support:
                self._lose()
        elif distance > 3 * position_sigma(fix.covariance):
            self._motion.shift(fix.map_from_body @ invert(question.map_from_body))
            self._tracked = replace(self._tracked, inliers=NO_MATCHES)
            self._store.clear()
            self._keyframes.clear()

    def _unlocalized(self, stamp_ns: int) -> Estimate:
        estimate = self._estimate(stamp_ns, None, NO_MATCHES)
        return replace(estimate, state=State.COASTING) if self.state is State.TRACKING else estimate

    def _estimate(self, stamp_ns: int, motion: Motion | None, inliers: Matches) -> Estimate:
        temporal = inliers.temporal
        seen = inliers.pixels[~temporal], inliers.pixels[temporal], inliers.points[temporal]
        return Estimate(stamp_ns, self.state, motion, self._motion.inertial, *seen)
