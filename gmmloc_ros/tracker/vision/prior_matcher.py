"""From a guessed pose to matches with prior landmarks, and to the pose that they hold."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from gmmloc_ros.arrays import Array, Pose
from gmmloc_ros.config import Settings
from gmmloc_ros.estimation.linear import inverse
from gmmloc_ros.estimation.measuring import Landmarks, Pyramid, Search
from gmmloc_ros.estimation.pose import NO_MATCHES, Matches, PosePrior, Solution, solve_pose
from gmmloc_ros.estimation.reprojection import Optics, isotropic
from gmmloc_ros.geometry.camera import Camera
from gmmloc_ros.geometry.poses import invert, transform
from gmmloc_ros.maps.structure import VisualStructure
from gmmloc_ros.messages import Fix
from gmmloc_ros.tracker.filter.view import View
from gmmloc_ros.tracker.vision.capture import Capture
from gmmloc_ros.tracker.vision.exposure import Exposure
from gmmloc_ros.tracker.vision.flow import follow
from gmmloc_ros.tracker.vision.local_map import LocalMap
from gmmloc_ros.tracker.vision.rolling_shutter import skew_correction, unrolled

_FLOW_SIGMA_PX, _FLOW_ERROR_PX, _LEAST_FLOWED = 0.8, 4.0, 6
_SKEW_ROUNDS = 2
_MOST_PER_CELL = 6
_LEAST_INLIER_SHARE = 0.55
_LOOSE_NOISE, _CHANCE_SHARE = 2.0, 0.15
_GOOD_ENOUGH = 0.75  # of the last image's matches; with fewer, the next guess is tried as well
_TIGHT_PX = 3.0  # a prediction with a larger sigma is not worth searching at


@dataclass(frozen=True)
class PriorMatches:
    """One attempt at an image. `inliers` are of all cameras; the rest is of the first.

    `missed` are the landmarks that were looked for in vain, or did not agree. `coverage` is the
    share of the image's cells that show one.
    """

    solution: Solution
    inliers: Matches
    found: int
    missed: Array
    coverage: float
    view: View

    @cached_property
    def first(self) -> Matches:
        return self.inliers.seen_by(0)

    @property
    def count(self) -> int:
        return len(self.first.rows)

    @property
    def tried(self) -> int:
        return self.count + len(self.missed)

    @property
    def exceeds_chance(self) -> bool:
        return self.count >= _CHANCE_SHARE * self.tried

    @property
    def is_loose(self) -> bool:
        """Whether they fit the pose much worse than their patches promise."""
        return self.solution.noise >= _LOOSE_NOISE

    def is_convincing(self, least: int) -> bool:
        """Enough inliers, and most of what was found.

        At a wrong pose, a tenth of the patches fit somewhere by chance or on a repeating texture,
        but loosely. So loose matches must also be a fair share of those that were looked for.
        """
        by_chance = self.is_loose and not self.exceeds_chance
        return self.count >= max(least, _LEAST_INLIER_SHARE * self.found) and not by_chance


class PriorMatcher:
    def __init__(
        self, structure: VisualStructure, camera: Camera, exposure: Exposure, settings: Settings
    ) -> None:
        self.local_map = LocalMap(structure, camera, settings.alignment.keyframes)
        self._landmarks, self._exposure, self._settings = (
            Landmarks.of(structure),
            exposure,
            settings,
        )
        self._per_cell = 1
        self._last: tuple[Capture, Matches] | None = None

    def match(self, capture: Capture, views: Sequence[View], prior: PosePrior) -> PriorMatches:
        """Search at the predicted pose, and if that finds too few, where optical flow leads."""
        before, known = self._last or (capture, NO_MATCHES)
        sigma_px = views[0].camera.focal_px * np.sqrt(inverse(prior.information)[0, 0])
        best = None
        if sigma_px < _TIGHT_PX or not len(known.rows):
            best = self.match_at(capture, views, prior.map_from_body, prior)
        pair = before.pyramids[0], capture.pyramids[0]
        for hint in (prior, None):
            if best is not None and best.count >= _GOOD_ENOUGH * len(known.rows):
                break
            guess = self._flowed_pose(pair, known, views[0], prior.map_from_body, hint)
            if guess is not None:
                attempt = self.match_at(capture, views, guess, hint)
                best = attempt if best is None or attempt.count > best.count else best
        return best or self.match_at(capture, views, prior.map_from_body, prior)

    def match_at(
        self, capture: Capture, views: Sequence[View], guess: Pose, prior: PosePrior | None = None
    ) -> PriorMatches:
        """A wrong skew loses the top and bottom rows, which would show it, so it is solved for."""
        matches, found = self._match_once(capture, views, guess, prior)
        for _ in range(_SKEW_ROUNDS):
            pose = matches.solution.map_from_body
            if (turn := skew_correction(found, matches.view, pose)) is None:
                break
            skewed = [
                replace(matches.view, skew=matches.view.skew + np.r_[turn, 0, 0, 0]),
                *views[1:],
            ]
            better, found = self._match_once(capture, skewed, pose, prior)
            if better.count < matches.count:
                break
            matches = better
        return matches

    def _match_once(
        self, capture: Capture, views: Sequence[View], guess: Pose, prior: PosePrior | None
    ) -> tuple[PriorMatches, Matches]:
        """Also gives all that the first camera found."""
        search, alignment = self._search(capture, views, 0, guess), self._settings.alignment
        tries = self._per_cell + alignment.tries - 1
        quota = search.quota(self._per_cell, tries)
        candidates = self.local_map.candidates(search.map_from_camera, search.cell_px, tries)
        finds = [search.find(self._landmarks, candidates, quota)]
        if len(capture.pyramids) > 1:
            second = self._search(capture, views, 1, guess)
            finds.append(second.find(self._landmarks, finds[0].rows))
        parts = [
            Matches.of(found.rows, self._landmarks.points, found.pixels, found.whitening, number)
            for number, found in enumerate(finds)
        ]
        still = [unrolled(part, view, guess) for part, view in zip(parts, views, strict=False)]
        optics, matches = Optics.of([view.camera for view in views]), Matches.join(parts)
        solution = solve_pose(optics, Matches.join(still), guess, prior, alignment.max_error_px)
        outliers = matches.rows[(matches.cameras == 0) & ~solution.inliers]
        attempt = PriorMatches(
            solution=solution,
            inliers=matches.take(solution.inliers),
            found=len(finds[0].rows),
            missed=np.concatenate([finds[0].missed, outliers]),
            coverage=np.count_nonzero(quota[..., 0] < self._per_cell) / quota[..., 0].size,
            view=views[0],
        )
        return attempt, parts[0]

    def solved_again(self, fix: Fix, view: View) -> Pose:
        """A fix's pose through the view's lens and mount, which the relocalizer does not know."""
        start, optics = fix.map_from_body, Optics.of([view.camera])
        return solve_pose(optics, self._of(fix), start, None, _FLOW_ERROR_PX).map_from_body

    def carry_forward(self, fix: Fix, images: Sequence[Pyramid], view: View) -> Pose | None:
        """The pose at the last of the images that came while a fix for the first was made."""
        if len(images) == 1:
            return self.solved_again(fix, view)
        return self._flowed_pose(images, self._of(fix), view, fix.map_from_body, None)

    def widen(self) -> None:
        """Look for all the landmarks that a cell may have, until `accept` finds fewer enough."""
        self._per_cell = _MOST_PER_CELL

    def accept(self, capture: Capture, matches: PriorMatches, probe: bool) -> None:
        """Adapt to matches that the filter has taken."""
        first, wanted = matches.first, self._settings.tracker.matches
        self._last = capture, first
        self.local_map.remember(first.rows, matches.missed)
        if matches.count < 0.7 * wanted:
            self._per_cell = min(self._per_cell + 1, _MOST_PER_CELL)
        elif matches.count > 1.3 * wanted:
            self._per_cell = max(self._per_cell - 1, 1)
        if probe or not self._exposure.settled:
            search = self._search(capture, [matches.view], 0, matches.solution.map_from_body)
            self._exposure.probe(search, matches.view.twist, self._landmarks, first.rows)

    def reject(self, matches: PriorMatches, forget: bool) -> None:
        """Try other landmarks next time. With `forget`, flow drops the last matches."""
        self.local_map.remember(matches.first.rows, matches.missed)
        self.widen()
        if forget:
            self._last = None

    def _of(self, fix: Fix) -> Matches:
        whitening = isotropic(len(fix.pixels), _FLOW_SIGMA_PX)
        return Matches.of(fix.landmarks, self._landmarks.points, fix.pixels, whitening)

    def _search(self, capture: Capture, views: Sequence[View], number: int, pose: Pose) -> Search:
        view = views[number]
        return Search(
            capture.pyramids[number],
            view.camera,
            pose @ view.camera.body_from_camera,
            self._settings.alignment,
            smear=view.twist * self._exposure.seconds,
            skew=view.skew,
        )

    def _flowed_pose(
        self,
        images: Sequence[Pyramid],
        known: Matches,
        view: View,
        start: Pose,
        prior: PosePrior | None,
    ) -> Pose | None:
        """Follow `known` matches from the first image through all. A prior also guides the flow."""
        count, camera = len(known.rows), view.camera
        known = known.take(np.arange(0, count, count // self._settings.tracker.flow_points + 1))
        for before, after in pairwise(images):
            guesses = known.pixels
            if prior is not None:
                camera_from_map = invert(start @ camera.body_from_camera)
                guesses = camera.project(transform(camera_from_map, known.points))
            pixels, kept = follow(before, after, known.pixels, guesses)
            whitening = isotropic(len(pixels), _FLOW_SIGMA_PX)
            known = known._replace(pixels=pixels, whitening=whitening).take(kept)
        if len(known.rows) < _LEAST_FLOWED:
            return None
        known = unrolled(known, view, start)
        solution = solve_pose(Optics.of([camera]), known, start, prior, _FLOW_ERROR_PX)
        return solution.map_from_body if solution.inliers.sum() >= _LEAST_FLOWED else None
