"""The visual half of tracking: from a guessed pose to matches, and to the pose that they hold."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from gmmloc_ros.arrays import Array, Pose
from gmmloc_ros.config import Settings
from gmmloc_ros.estimation.measuring import Finds, Landmarks, Pyramid, Search
from gmmloc_ros.estimation.pose import Matches, PosePrior, Solution, linearize_matches, solve_pose
from gmmloc_ros.estimation.reprojection import Optics, isotropic
from gmmloc_ros.geometry.poses import adjoint, invert, local, transform
from gmmloc_ros.geometry.rig import Rig
from gmmloc_ros.maps.structure import VisualStructure
from gmmloc_ros.tracker.exposure import Exposure
from gmmloc_ros.tracker.flow import follow
from gmmloc_ros.tracker.local_map import LocalMap
from gmmloc_ros.tracker.temporal import TemporalStore

_FLOW_SIGMA_PX, _FLOW_ERROR_PX, _LEAST_FLOWED = 0.8, 4.0, 6
_DRIFT_PER_RESIDUAL = np.array([0.4, 5.0])  # rad and m, for each metre and radian of residual
_DRIFT_ON_PLANES = 0.15  # the scan gives those landmarks their scale
_MOST_PER_CELL = 6
_LEAST_INLIER_SHARE = 0.55
_OUTVOTED_CHI2 = 80.0


@dataclass(frozen=True)
class Sighting:
    """One attempt at an image. `inliers` are the first camera's; `missed` are rows by kind."""

    solution: Solution
    matches: Matches
    inliers: Matches
    missed_prior: Array
    missed_temporal: Array
    twist: Array
    coverage: float  # the share of the image's cells that show a prior landmark

    @property
    def count(self) -> int:
        return len(self.inliers.rows)

    @property
    def prior_rows(self) -> Array:
        return self.inliers.rows[~self.inliers.temporal]

    def is_convincing(self, least: int) -> bool:
        """Enough inliers, and most of what was found: of all landmarks, or of the prior ones."""
        first, mapped = self.matches.cameras == 0, ~self.matches.temporal
        tallies = (self.count, first.sum()), (len(self.prior_rows), (first & mapped).sum())
        return any(kept >= max(least, _LEAST_INLIER_SHARE * found) for kept, found in tallies)


class Locator:
    def __init__(
        self, structure: VisualStructure, store: TemporalStore, rig: Rig, settings: Settings
    ) -> None:
        self.local_map = LocalMap(structure, rig.cameras[0], settings.alignment.keyframes)
        self.exposure = Exposure(settings.tracker.max_exposure_s)
        self._prior, self._store = Landmarks.of(structure), store
        self._cameras, self.optics, self._settings = rig.cameras, Optics.of(rig.cameras), settings
        self._twist_maps = [adjoint(mount) for mount in self.optics.camera_from_body]
        self._per_cell = 1

    def search(self, pyramid: Pyramid, pose: Pose, twist: Array, number: int = 0) -> Search:
        camera = self._cameras[number]
        smear = self._twist_maps[number] @ twist * self.exposure.seconds
        return Search(
            pyramid, camera, pose @ camera.body_from_camera, self._settings.alignment, smear
        )

    def flow_to(self, images: Sequence[Pyramid], known: Matches, prior: PosePrior) -> Pose | None:
        """The pose at the last image, by following `known` matches from the first through all."""
        known = known.take(
            np.arange(0, len(known.rows), len(known.rows) // self._settings.tracker.flow_points + 1)
        )
        camera, pose = self._cameras[0], prior.map_from_body
        for before, after in pairwise(images):
            guesses = known.pixels
            if len(images) == 2:
                guesses = camera.project(
                    transform(invert(pose @ camera.body_from_camera), known.points)
                )
            pixels, kept = follow(before, after, known.pixels, guesses)
            whitening = isotropic(len(pixels), _FLOW_SIGMA_PX)
            known = known._replace(pixels=pixels, whitening=whitening).take(kept)
        if len(known.rows) < _LEAST_FLOWED:
            return None
        solution = solve_pose(self.optics, known, pose, prior, _FLOW_ERROR_PX)
        return solution.map_from_body if solution.inliers.sum() >= _LEAST_FLOWED else None

    def sight(
        self, pyramids: Sequence[Pyramid], guess: Pose, prior: PosePrior | None, twist: Array
    ) -> Sighting:
        """Prior landmarks have the first claim on each cell; temporal ones fill what is left."""
        search, settings, store = (
            self.search(pyramids[0], guess, twist),
            self._settings,
            self._store,
        )
        quota = search.quota(self._per_cell, self._per_cell + settings.alignment.tries - 1)
        mapped = search.find(self._prior, self.local_map.candidates(search.map_from_camera), quota)
        kinds = [(self._prior, mapped)]
        missed_temporal = np.empty(0, np.int64)
        coverage = float(np.mean(quota[..., 0] < self._per_cell))
        if coverage < settings.temporal.enough_coverage:
            quota[..., 0] = np.minimum(quota[..., 0], 2)
            quota[..., 1] = settings.alignment.tries + 1
            temporal = search.find(store.landmarks, store.candidates(search.map_from_camera), quota)
            kinds.append((store.landmarks, temporal))
            missed_temporal = temporal.missed
        parts = [self._matches(landmarks, finds, 0) for landmarks, finds in kinds]
        if len(pyramids) > 1:
            second = self.search(pyramids[1], guess, twist, 1)
            parts += [
                self._matches(marks, second.find(marks, finds.rows), 1) for marks, finds in kinds
            ]
        matches = Matches.join(parts)
        solution = self._solve(matches, guess, prior)
        first = matches.cameras == 0
        outliers = first & ~solution.inliers
        return Sighting(
            solution,
            matches,
            matches.take(first & solution.inliers),
            np.concatenate([mapped.missed, matches.rows[outliers & ~matches.temporal]]),
            np.concatenate([missed_temporal, matches.rows[outliers & matches.temporal]]),
            twist,
            coverage,
        )

    def widen(self) -> None:
        """Look for all the landmarks that a cell may have, until `learn` finds fewer enough."""
        self._per_cell = _MOST_PER_CELL

    def learn(self, sighting: Sighting, pyramid: Pyramid, stamp_ns: int, is_keyframe: bool) -> None:
        """Adapt to a sighting that was accepted."""
        inliers, rows = sighting.inliers, sighting.prior_rows
        self.local_map.remember(rows, sighting.missed_prior)
        self._store.remember(inliers.rows[inliers.temporal], sighting.missed_temporal, stamp_ns)
        wanted = self._settings.tracker.matches
        if len(rows) < 0.7 * wanted:
            self._per_cell = min(self._per_cell + 1, _MOST_PER_CELL)
        elif len(rows) > 1.3 * wanted:
            self._per_cell = max(self._per_cell - 1, 1)
        if is_keyframe or not self.exposure.settled:
            search = self.search(pyramid, sighting.solution.map_from_body, sighting.twist)
            self.exposure.probe(search, self._twist_maps[0] @ sighting.twist, self._prior, rows)

    def inherited_covariance(self, sighting: Sighting) -> Array:
        """The error that the pose takes over from its temporal landmarks.

        Each carries the error of the pose that made it, and a scale error that grows with the way
        from there. The residuals tell how well the calibration fits, and so how large that is.
        """
        inliers, solution, store = sighting.inliers, sighting.solution, self._store
        if not inliers.temporal.any():
            return np.zeros((6, 6))
        temporal = sighting.matches.take(sighting.matches.temporal & solution.inliers)
        terms, rows = linearize_matches(self.optics, temporal, solution), temporal.rows
        theirs = terms.pose_hessians[0] / solution.noise
        share = np.trace(np.linalg.solve(solution.information + 1e-3 * np.eye(6), theirs)) / 6
        residual_rad = np.sqrt(np.median(terms.squared_px)) / self._cameras[0].focal_px
        ways = np.linalg.norm(store.origins[rows] - solution.map_from_body[:3, 3], axis=1)
        ways[store.planes[rows].any(axis=1)] *= _DRIFT_ON_PLANES
        sigmas = np.sqrt(store.drift[rows]) + residual_rad * ways[:, None] * _DRIFT_PER_RESIDUAL
        variances = len(rows) / (1 / (sigmas**2 + 1e-12)).sum(axis=0)
        return np.diag(np.repeat(variances, 3) * min(share, 1.0))

    def _solve(self, matches: Matches, guess: Pose, prior: PosePrior | None) -> Solution:
        """Temporal landmarks may sit on something that moves, so they cannot outvote the map."""
        limit_px, mapped = self._settings.alignment.max_error_px, ~matches.temporal
        joint = solve_pose(self.optics, matches, guess, prior, limit_px)
        if mapped.all() or mapped.sum() < self._settings.tracker.min_inliers:
            return joint
        alone = solve_pose(self.optics, matches.take(mapped), guess, prior, limit_px)
        offset = local(alone.map_from_body, joint.map_from_body)
        convincing = alone.inliers.sum() >= max(
            self._settings.tracker.min_inliers, _LEAST_INLIER_SHARE * mapped.sum()
        )
        if not convincing or offset @ alone.information @ offset < _OUTVOTED_CHI2:
            return joint
        inliers = np.zeros(len(mapped), bool)
        inliers[mapped] = alone.inliers
        return replace(alone, inliers=inliers)

    def _matches(self, landmarks: Landmarks, finds: Finds, camera: int) -> Matches:
        temporal = landmarks is not self._prior
        return Matches.of(
            finds.rows, landmarks.points, finds.pixels, finds.whitening, camera, temporal
        )
