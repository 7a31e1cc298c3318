"""Finding the temporal landmarks in an image: by optical flow, and then by their own patches."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gmmloc_ros.arrays import Array
from gmmloc_ros.config import Settings
from gmmloc_ros.estimation.linear import without_nan
from gmmloc_ros.estimation.measuring import Landmarks, Pyramid, Search
from gmmloc_ros.estimation.pose import NO_MATCHES, Matches
from gmmloc_ros.tracker.filter.state import FilterState
from gmmloc_ros.tracker.filter.temporal_update import world_points
from gmmloc_ros.tracker.filter.view import View
from gmmloc_ros.tracker.vision.capture import Capture
from gmmloc_ros.tracker.vision.exposure import Exposure
from gmmloc_ros.tracker.vision.flow import follow

_FURTHEST_M = 100.0
_BORDER_PX = 8


class TemporalMatches(NamedTuple):
    """`matches` of all cameras, the first one's first, and the rows that it `missed`."""

    matches: Matches
    missed: Array


NO_TEMPORAL_MATCHES = TemporalMatches(NO_MATCHES, np.empty(0, np.int64))


class TemporalMatcher:
    def __init__(self, exposure: Exposure, settings: Settings) -> None:
        self._exposure, self._alignment = exposure, settings.alignment

    def match(
        self, state: FilterState, views: Sequence[View], before: Capture | None, capture: Capture
    ) -> TemporalMatches:
        """Flow follows those of the last image. The others are tried where they should be."""
        if not state.landmarks.size or before is None:
            return NO_TEMPORAL_MATCHES
        points = world_points(state, views[0].readout_s).points
        patches, view = _as_patches(state, points), views[0]
        predicted, last = _predicted_pixels(view, points), state.landmarks.pixels
        search = self._search(capture.pyramids[0], view)
        expected = np.flatnonzero(view.camera.contains(predicted, _BORDER_PX))
        followed = np.flatnonzero(state.landmarks.in_view)
        parts, left = [], np.ones(state.landmarks.size, bool)

        def find(rows: Array, starts: Array) -> None:
            finds = search.find(patches, rows, starts=starts)
            left[finds.rows] = False
            parts.append(Matches.of(finds.rows, patches.points, finds.pixels, finds.whitening))

        for guesses in (predicted, last):
            rows = followed[left[followed]]
            pixels, kept = follow(before.pyramids[0], search.pyramid, last[rows], guesses[rows])
            find(rows[kept], pixels[kept])
            if np.count_nonzero(left[followed]) < len(followed) / 2:
                break
        rows = expected[left[expected]]
        find(rows, predicted[rows])
        first = Matches.join(parts)
        if len(capture.pyramids) > 1:
            rows = first.rows
            starts = _predicted_pixels(views[1], points[rows]) + first.pixels - predicted[rows]
            finds = self._search(capture.pyramids[1], views[1]).find(patches, rows, starts=starts)
            parts.append(Matches.of(finds.rows, patches.points, finds.pixels, finds.whitening, 1))
        return TemporalMatches(Matches.join(parts), expected[left[expected]])

    def probe_exposure(self, state: FilterState, view: View, capture: Capture) -> None:
        patches = _as_patches(state, world_points(state, view.readout_s).points)
        rows = np.flatnonzero(state.landmarks.in_view)
        self._exposure.probe(self._search(capture.pyramids[0], view), view.twist, patches, rows)

    def _search(self, pyramid: Pyramid, view: View) -> Search:
        smear = view.twist * self._exposure.seconds
        return Search(pyramid, view.camera, view.world_from_camera, self._alignment, smear)


def _predicted_pixels(view: View, points: Array) -> Array:
    pixels = view.image(points, np.zeros(len(points))).pixels
    return view.image(points, without_nan(view.readout_shares(pixels))).pixels


def _as_patches(state: FilterState, points: Array) -> Landmarks:
    """The landmarks as alignment takes them. One at or beyond infinity is merely far."""
    landmarks = state.landmarks
    poses = state.anchors[landmarks.anchors]
    rotations, origins = poses[:, :3, :3], poses[:, :3, 3]
    inverse_ranges = np.maximum(landmarks.inverse_ranges, 1 / _FURTHEST_M)[:, None]
    rays = points[:, :3] - points[:, 3:] * origins
    jacobians = landmarks.patch_jacobians @ rotations.transpose(0, 2, 1) * inverse_ranges[:, None]
    return Landmarks(
        points=origins + rays / inverse_ranges,
        normals=np.einsum("nij,nj->ni", rotations, landmarks.normals).astype(np.float32),
        covariances=np.zeros((landmarks.size, 3, 3), np.float32),
        patches=landmarks.patches,
        centres=landmarks.centres,
        jacobians=jacobians.astype(np.float32),
    )
