"""One unbroken stretch of localized images: each pose, its covariance, and the work it leads to."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from gmmloc_ros.arrays import Array, Pose
from gmmloc_ros.config import Settings
from gmmloc_ros.estimation.measuring import Pyramid, make_pyramid, practice_image
from gmmloc_ros.estimation.pose import NO_MATCHES, Matches, PosePrior
from gmmloc_ros.estimation.uncertainty import (
    extrapolation_m,
    honest,
    position_sigma,
    systematic_covariance,
)
from gmmloc_ros.geometry.rig import Rig
from gmmloc_ros.maps.hybrid import Map
from gmmloc_ros.messages import Estimate, Fix, Motion, SeedRequest, State, Step
from gmmloc_ros.tracker.keyframes import Keyframes
from gmmloc_ros.tracker.lens_check import LensCheck
from gmmloc_ros.tracker.locator import Locator, Sighting
from gmmloc_ros.tracker.motion import MotionModel
from gmmloc_ros.tracker.nursery import Nursery
from gmmloc_ros.tracker.temporal import TemporalStore

_log = logging.getLogger(__name__)
_GOOD_ENOUGH = 0.75  # of the last image's matches; with fewer, the next guess is tried as well


@dataclass(frozen=True)
class Capture:
    stamp_ns: int
    pyramids: tuple[Pyramid, ...]

    def repeats(self, other: "Capture | None") -> bool:
        return other is not None and np.array_equal(self.pyramids[0][1], other.pyramids[0][1])


@dataclass(frozen=True)
class _Localized:
    """The last localized image, and the error that its pose has beyond the solver's."""

    capture: Capture
    inliers: Matches
    outer_covariance: Array


class Track:
    """The last image showed `support` prior landmarks, and not `unmet` others that it should have.

    `best_support` is the most that any image of the track showed.
    """

    def __init__(self, map: Map, rig: Rig, settings: Settings) -> None:
        self._structure, self._rig, self._settings = map.structure, rig, settings
        self._coast_ns = 0.99 * settings.tracker.coast_s * 1e9  # stamps jitter
        self._store = TemporalStore(settings.temporal.capacity)
        self._locator = Locator(map.structure, self._store, rig, settings)
        self._extrapolated_m, self._has_strayed = 0.0, False
        self._last: _Localized | None = None
        self.motion = MotionModel(rig, map.up, settings.imu)
        self.nursery = Nursery(self._store, settings)
        self.keyframes = Keyframes(settings.tracker.keyframe_interval_s, self.motion, self._store)
        self.lens = LensCheck(rig.cameras[0], settings.tracker.max_bias_m)
        self.best_support = self.unmet = 0

    @property
    def support(self) -> int:
        return 0 if self._last is None else int(np.count_nonzero(~self._last.inliers.temporal))

    def follow(self, capture: Capture, epoch: int, unbroken: bool) -> Step | None:
        """Localize the image that `motion` has advanced to, from as few guesses as it takes."""
        if (last := self._last) is None:
            return None
        best = None
        for sighting, least in self._attempts(capture, last, unbroken):
            if sighting.is_convincing(least) and (best is None or sighting.count > best.count):
                best = sighting
            if best is not None and best.count >= _GOOD_ENOUGH * len(last.inliers.rows):
                break
        return None if best is None else self._accept(capture, epoch, best)

    def resume(self, capture: Capture, epoch: int, guess: Pose) -> Step | None:
        """Localize the image that `follow` could not, from a fix."""
        predictions = self.motion.predictions(capture.stamp_ns)
        twist = predictions[0].twist if predictions else np.zeros(6)
        self._locator.widen()
        sighting = self._locator.sight(capture.pyramids, guess, None, twist)
        if not sighting.is_convincing(2 * self._settings.tracker.min_inliers):
            return None
        return self._accept(capture, epoch, sighting)

    def coast(self, stamp_ns: int) -> Pose | None:
        """The predicted pose, while the last localized image is recent enough."""
        if self._last is None or stamp_ns - self._last.capture.stamp_ns >= self._coast_ns:
            return None
        return self.motion.predictions(stamp_ns)[0].prior.map_from_body

    def propagate(self) -> Motion | None:
        motion, last = self.motion.propagate(), self._last
        if motion is None or last is None:
            return None
        if motion.stamp_ns - self._rig.time_shift_ns - last.capture.stamp_ns > self._coast_ns:
            return None
        return replace(motion, covariance=honest(motion.covariance) + last.outer_covariance)

    def carry_forward(self, fix: Fix, images: Sequence[Pyramid]) -> Pose | None:
        """The pose at the last of the images that came while a fix for the first was made."""
        if len(images) == 1:
            return fix.map_from_body
        unweighted = np.zeros((len(fix.landmarks), 2, 2))
        known = Matches.of(fix.landmarks, self._structure.landmark_points, fix.pixels, unweighted)
        return self._locator.flow_to(images, known, PosePrior(fix.map_from_body, np.eye(6)))

    def prefer(self, landmarks: Array) -> None:
        """Try these prior landmarks first."""
        self._locator.local_map.prefer(landmarks)

    def shift(self, new_from_old: Pose) -> None:
        """Move the track within the map. What it made at the old place is dropped."""
        self.motion.shift(new_from_old)
        self._last = self._last and replace(self._last, inliers=NO_MATCHES)
        self._store.clear()
        self.keyframes.clear()

    def forget(self) -> None:
        self._last, self.best_support = None, 0
        self.motion.forget()
        self._store.clear()
        self.keyframes.clear()

    def exercise(self) -> None:
        """Run every compiled loop once. This spoils the track."""
        camera, pose, still = self._rig.cameras[0], np.eye(4), np.zeros(6)
        pyramid = make_pyramid(practice_image(camera))
        self._locator.sight([pyramid], pose, None, still)
        search = self._locator.search(pyramid, pose, still)
        self.nursery.sow(search, np.empty((0, 2)), 1.0, np.zeros(2), 0)
        self._locator.optics.warm_up()

    def _attempts(
        self, capture: Capture, last: _Localized, unbroken: bool
    ) -> Iterator[tuple[Sighting, int]]:
        """Sightings from ever looser guesses, each with the inliers that it needs."""
        locator, least = self._locator, self._settings.tracker.min_inliers
        unbroken &= capture.stamp_ns - last.capture.stamp_ns < self._coast_ns
        pair = last.capture.pyramids[0], capture.pyramids[0]
        for prediction in self.motion.predictions(capture.stamp_ns):
            prior, twist = prediction.prior, prediction.twist
            needed = least if prediction.tight and unbroken else 2 * least
            if prediction.tight:
                yield locator.sight(capture.pyramids, prior.map_from_body, prior, twist), needed
            if (guess := locator.flow_to(pair, last.inliers, prior)) is not None:
                yield locator.sight(capture.pyramids, guess, prior, twist), needed

    def _accept(self, capture: Capture, epoch: int, sighting: Sighting) -> Step | None:
        """Make a sighting the state, unless it leaves the position too uncertain."""
        solution, inliers, stamp_ns = sighting.solution, sighting.inliers, capture.stamp_ns
        visual = np.linalg.inv(solution.information + 1e-3 * np.eye(6))
        inherited = self._locator.inherited_covariance(sighting)
        expected = honest(self.motion.covariance_after(solution, visual)) + inherited
        if not position_sigma(expected) <= self._settings.tracker.max_sigma_m:
            return None
        is_keyframe = self.keyframes.is_due(stamp_ns)
        if (systematic := self._systematic_covariance(sighting, is_keyframe)) is None:
            return None
        motion = self.motion.correct(stamp_ns, solution, visual)
        motion = replace(motion, covariance=honest(motion.covariance) + inherited)
        self._locator.learn(sighting, capture.pyramids[0], stamp_ns, is_keyframe)
        request = self._tend_seeds(capture, epoch, sighting, motion, is_keyframe)
        keyframe = (
            self.keyframes.make(epoch, motion, sighting, self.nursery) if is_keyframe else None
        )
        self._last = _Localized(capture, inliers, inherited + systematic)
        self.best_support = max(self.best_support, self.support)
        self.unmet = len(sighting.missed_prior)
        motion = replace(motion, covariance=motion.covariance + systematic)
        temporal = inliers.temporal
        seen = inliers.pixels[~temporal], inliers.pixels[temporal], inliers.points[temporal]
        estimate = Estimate(stamp_ns, State.TRACKING, motion, self.motion.inertial, *seen)
        return Step(estimate, None, request, keyframe)

    def _systematic_covariance(self, sighting: Sighting, is_keyframe: bool) -> Array | None:
        """The errors of the map and of the lens, or None if either is too large for a pose.

        With few prior landmarks they stay as they were, since the temporal ones carry them on.
        """
        pose, rows, config = sighting.solution.map_from_body, sighting.prior_rows, self._settings
        if is_keyframe or not self.lens.settled:
            self.lens.add(pose, sighting.inliers)
        if len(rows) >= config.tracker.min_inliers:
            self._extrapolated_m = extrapolation_m(self._structure, pose, rows)
        strayed = self._extrapolated_m > config.tracker.max_bias_m
        if strayed and not self._has_strayed:
            self._has_strayed = True
            _log.warning(
                "The camera is too far from the map's keyframes for a safe pose. "
                "Map along the paths that you fly."
            )
        if strayed or self.lens.unusable:
            return None
        return systematic_covariance(self._structure, self._extrapolated_m, self.lens.bias)

    def _tend_seeds(
        self, capture: Capture, epoch: int, sighting: Sighting, motion: Motion, is_keyframe: bool
    ) -> SeedRequest | None:
        """Follow the seeds, and sow new ones where the map leaves much of the image uncovered."""
        config, nursery, pose = self._settings.temporal, self.nursery, motion.map_from_body
        if not config.enabled:
            return None
        search = self._locator.search(capture.pyramids[0], pose, sighting.twist)
        if self._last is not None:
            nursery.update(self._last.capture.pyramids[0], search, capture.stamp_ns)
        scarce = sighting.count + len(nursery.rows) < config.seeds / 2
        if sighting.coverage >= config.enough_coverage or not (is_keyframe or scarce):
            return None
        range_m = np.median(np.linalg.norm(sighting.inliers.points - pose[:3, 3], axis=1))
        drift = np.diag(motion.covariance).reshape(2, 3).max(axis=1)
        rows = nursery.sow(search, sighting.inliers.pixels, range_m, drift, capture.stamp_ns)
        if not len(rows):
            return None
        if len(capture.pyramids) > 1:
            second = self._locator.search(capture.pyramids[1], pose, sighting.twist, 1)
            nursery.add_stereo(rows, capture.pyramids[0], second)
        return SeedRequest(
            epoch, capture.stamp_ns, pose, self._store.ids[rows], nursery.pixels[rows]
        )
