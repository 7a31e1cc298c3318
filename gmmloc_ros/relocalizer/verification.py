"""Checking a candidate pose against everything that the map expects to be seen from it."""

from dataclasses import dataclass

import numpy as np

from gmmloc_ros.arrays import Array, Pose
from gmmloc_ros.config.localization import AlignmentSettings
from gmmloc_ros.estimation.measuring import Landmarks, Pyramid, Search
from gmmloc_ros.estimation.pose import Matches, solve_pose
from gmmloc_ros.estimation.reprojection import Optics
from gmmloc_ros.estimation.uncertainty import honest
from gmmloc_ros.estimation.visibility import visible_landmarks
from gmmloc_ros.geometry.camera import Camera
from gmmloc_ros.geometry.poses import invert, transform
from gmmloc_ros.maps.structure import VisualStructure

_FINDS_PER_CELL = 3
_REGION_CELLS = 1.5  # a region's side


@dataclass(frozen=True)
class Verdict:
    """A refined pose. Of the image's regions that should show landmarks, `confirmed` ones do."""

    map_from_body: Pose
    covariance: Array
    inliers: Matches
    confirmed: int
    expected: int


class Verifier:
    def __init__(
        self, structure: VisualStructure, camera: Camera, settings: AlignmentSettings
    ) -> None:
        self._structure, self._camera, self._settings = structure, camera, settings
        self._landmarks, self._optics = Landmarks.of(structure), Optics.of([camera])

    def verify(
        self, pyramid: Pyramid, map_from_body: Pose, seen: Array, finds_per_cell: int = 1
    ) -> Verdict:
        """`seen` (N,) are the landmarks that suggested the pose."""
        camera, settings, points = self._camera, self._settings, self._landmarks.points
        map_from_camera = map_from_body @ camera.body_from_camera
        rows, costs = visible_landmarks(
            self._structure, camera, map_from_camera, settings.keyframes, seen
        )
        search = Search(pyramid, camera, map_from_camera, settings)
        quota = search.quota(finds_per_cell, finds_per_cell + settings.tries)
        finds = search.find(self._landmarks, rows[np.argsort(costs, kind="stable")], quota)
        matches = Matches.of(finds.rows, points, finds.pixels, finds.whitening)
        solution = solve_pose(self._optics, matches, map_from_body, None, settings.max_error_px)
        inliers = matches.take(solution.inliers)

        tried = np.concatenate([finds.rows, finds.missed])
        pixels = camera.project(transform(invert(map_from_camera), points[tried]))
        regions = (pixels // (_REGION_CELLS * search.cell_px)).astype(int) @ [1, 1 << 16]
        confirmed = np.unique(regions[: len(finds.rows)][solution.inliers])
        expected, tries = np.unique(regions, return_counts=True)
        covariance = honest(np.linalg.inv(solution.information + 1e-3 * np.eye(6)))
        return Verdict(
            solution.map_from_body,
            covariance,
            inliers,
            len(confirmed),
            len(np.union1d(expected[tries > 1], confirmed)),
        )

    def refine(self, pyramid: Pyramid, verdict: Verdict) -> Verdict:
        """Once more from the better pose, with more landmarks."""
        return self.verify(pyramid, verdict.map_from_body, verdict.inliers.rows, _FINDS_PER_CELL)
