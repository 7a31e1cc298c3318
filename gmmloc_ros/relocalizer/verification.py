"""Checking a rough pose against everything that the map expects to be seen from it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gmmloc_ros.arrays import Array, Pose
from gmmloc_ros.config import Settings
from gmmloc_ros.estimation.measuring import Landmarks, Pyramid, Search
from gmmloc_ros.estimation.visibility import visible_landmarks
from gmmloc_ros.geometry.rig import Rig
from gmmloc_ros.maps.structure import VisualStructure
from gmmloc_ros.relocalizer.proposals import Proposal
from gmmloc_ros.relocalizer.refinement import Placement, Refined, Refiner

_FINDS_PER_CELL = 3
_REGION_CELLS = 1.5  # a region's side
_LEAST_FINDS = 6
_MOST_PASSES = 3
_FULL_REGION = 1.5  # the closeness of its finds, in sum, at which a region counts in full
_CHANCE_SHARE = 0.13  # the score, for each expected region, that a false pose can reach
LOOSE_SHARE = 0.6  # the score, for each confirmed region, below which a fit is loose
_FLAW_COST = 4.0  # in regions
_GROWTH = 1.15
_PLANE_SAMPLES, _PLANE_THICKNESS = 100, 0.03  # the latter as a share of the range


@dataclass(frozen=True)
class Verdict:
    """A refined pose, and the `landmarks` (N,) at `points` (N, 3) that agree with it.

    They are seen at `pixels` (N, 2), in `regions` (N,) of the image. `expected` regions should
    show some. `closeness` (N,) is 1 for a landmark that agrees exactly, and near 0 at the limit.
    """

    refined: Refined
    landmarks: Array
    points: Array
    pixels: Array
    regions: Array
    closeness: Array
    expected: int

    @property
    def map_from_body(self) -> Pose:
        return self.refined.placement.map_from_body

    @cached_property
    def confirmed(self) -> int:
        return len(np.unique(self.regions))

    @property
    def support(self) -> float:
        return self.confirmed / max(self.expected, 1)

    @cached_property
    def score(self) -> float:
        """The confirmed regions, of which one with a single or a loose find counts only in part.

        About one patch in a hundred aligns by chance, and those lie scattered and loose.
        """
        return float(self._scores(np.ones((len(self.regions), 1)))[0])

    @property
    def log_odds(self) -> float:
        """Each region makes a pose e times as likely. A flawed camera pays for its freedom."""
        return self.score - _FLAW_COST * self.refined.placement.flawed

    @cached_property
    def score_off_plane(self) -> float:
        """The least that is left of the score without the landmarks of any one plane."""
        rays = self.points - self.map_from_body[:3, 3]
        samples = np.random.default_rng(0).integers(len(rays), size=(3, _PLANE_SAMPLES))
        first, second, third = rays[samples]
        normals = np.cross(second - first, third - first)
        heights = abs(rays @ normals.T - (first * normals).sum(axis=1))
        scales = np.linalg.norm(rays, axis=1)[:, None] * np.linalg.norm(normals, axis=1)
        return float(self._scores(heights >= _PLANE_THICKNESS * scales).min())

    def _scores(self, masks: Array) -> Array:
        """The score (M,) of each of some choices (N, M) of the landmarks."""
        in_region = self.regions == np.unique(self.regions)[:, None]
        sums = (in_region * self.closeness) @ masks
        return np.minimum(sums / _FULL_REGION, 1).sum(axis=0)


class Verifier:
    def __init__(self, structure: VisualStructure, rig: Rig, settings: Settings) -> None:
        self._structure, self._camera = structure, rig.cameras[0]
        self._settings, self._least = settings.alignment, settings.relocalizer.min_matches
        self._landmarks = Landmarks.of(structure)
        self._refiner = Refiner(self._camera, rig.readout_s, settings.calibration)

    def verify(self, pyramid: Pyramid, proposal: Proposal) -> Verdict | None:
        """None if no more of the patches align than would by chance."""
        start = Placement.as_calibrated(proposal.map_from_body)
        rough = proposal.map_from_body @ self._camera.body_from_camera
        rows, costs = visible_landmarks(
            self._structure, self._camera, rough, self._settings.keyframes, proposal.landmarks
        )
        rows = rows[np.argsort(costs, kind="stable")]
        first = self._measure(pyramid, start, rows, 1)
        if first is None or len(first.landmarks) < _LEAST_FINDS:
            return None
        verdict = self._grow(pyramid, first, rows, freed=False)
        if verdict is None or len(verdict.landmarks) < self._least:
            return None
        if verdict.score < _CHANCE_SHARE * verdict.expected:
            return None
        if verdict.score < LOOSE_SHARE * verdict.confirmed and verdict.refined.loosest.flawed:
            # A flaw of the camera can hide itself, by moving most patches out of reach.
            freed = self._grow(pyramid, verdict, rows, freed=True)
            if freed is not None and freed.log_odds > verdict.log_odds:
                return freed
        return verdict

    def _grow(self, pyramid: Pyramid, last: Verdict, rows: Array, freed: bool) -> Verdict | None:
        """Align and solve, for as long as the better pose explains more of the image."""
        for _ in range(_MOST_PASSES):
            placement = last.refined.loosest if freed else last.refined.placement
            verdict = self._measure(pyramid, placement, rows, _FINDS_PER_CELL)
            if verdict is None or verdict.confirmed <= (1 if freed else _GROWTH) * last.confirmed:
                break
            last = verdict
        return verdict

    def _measure(
        self, pyramid: Pyramid, placement: Placement, rows: Array, finds_per_cell: int
    ) -> Verdict | None:
        camera, settings, points = self._camera, self._settings, self._landmarks.points
        map_from_camera = placement.map_from_body @ camera.body_from_camera
        search = Search(pyramid, camera, map_from_camera, settings)
        quota = search.quota(finds_per_cell, finds_per_cell + settings.tries)
        starts = self._refiner.predict(placement, points[rows]) if placement.flawed else None
        finds = search.find(self._landmarks, rows, quota, starts)
        if len(finds.rows) < _LEAST_FINDS:
            return None
        refined = self._refiner.refine(
            placement, points[finds.rows], finds.pixels, finds.whitening, settings.max_error_px
        )
        tried = self._refiner.predict(placement, points[np.concatenate([finds.rows, finds.missed])])
        regions = (tried // (_REGION_CELLS * search.cell_px)).astype(int) @ [1, 1 << 16]
        agreeing = np.flatnonzero(refined.inliers)
        expected, tries = np.unique(regions, return_counts=True)
        return Verdict(
            refined,
            finds.rows[agreeing],
            points[finds.rows[agreeing]],
            finds.pixels[agreeing],
            regions[agreeing],
            closeness=np.exp(-((2 * refined.errors_px[agreeing] / settings.max_error_px) ** 2)),
            expected=len(np.union1d(expected[tries > 1], regions[agreeing])),
        )
