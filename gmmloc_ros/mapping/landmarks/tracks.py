"""Points with their observations. A build holds them place by place, on disk."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gmmloc_ros.arrays import Array
from gmmloc_ros.estimation.measuring import Landmarks
from gmmloc_ros.estimation.reprojection import Observations
from gmmloc_ros.mapping.work.spool import Stored

PLACE_VIEWS = 64
"""The images whose points are stored and worked on together. A worker holds one such place."""


class PointTracks(NamedTuple):
    """Points (L, 3) and what observes them: all that an adjustment needs."""

    points: Array
    observations: Observations

    @property
    def counts(self) -> Array:
        return np.bincount(self.observations.points, minlength=len(self.points))

    def keep(self, kept: Array) -> "PointTracks":
        """Only the points that a mask (L,) marks."""
        rest = self.observations.take(kept[self.observations.points])
        renumbered = (np.cumsum(kept) - 1)[rest.points]
        return PointTracks(self.points[kept], rest._replace(points=renumbered))

    @classmethod
    def join(cls, parts: Sequence["PointTracks"]) -> "PointTracks":
        offsets = np.cumsum([0] + [len(part.points) for part in parts[:-1]])
        observations = [
            part.observations._replace(points=part.observations.points + offset)
            for part, offset in zip(parts, offsets, strict=True)
        ]
        return cls(np.concatenate([part.points for part in parts]), Observations.join(observations))


@dataclass(frozen=True)
class LandmarkTracks:
    """Landmarks, the views `anchors` (L,) that they were cut from, and what observes them.

    `views` (O,) is each observation's image. `tries` (L,) counts the images searched for a
    landmark, and `scores` (L,) sums the correlations where it was found.
    """

    landmarks: Landmarks
    anchors: Array
    tries: Array
    scores: Array
    observations: Observations
    views: Array

    @property
    def bare(self) -> PointTracks:
        return PointTracks(self.landmarks.points, self.observations)

    @property
    def counts(self) -> Array:
        return self.bare.counts

    def with_points(self, points: Array) -> "LandmarkTracks":
        return replace(self, landmarks=self.landmarks._replace(points=points))

    def keep_observations(self, kept: Array) -> "LandmarkTracks":
        return replace(self, observations=self.observations.take(kept), views=self.views[kept])

    def keep(self, kept: Array) -> "LandmarkTracks":
        """Only the landmarks that a mask (L,) marks."""
        return LandmarkTracks(
            landmarks=self.landmarks.take(kept),
            anchors=self.anchors[kept],
            tries=self.tries[kept],
            scores=self.scores[kept],
            observations=self.bare.keep(kept).observations,
            views=self.views[kept[self.observations.points]],
        )

    @classmethod
    def join(cls, parts: Sequence["LandmarkTracks"]) -> "LandmarkTracks":
        columns = zip(*(part.landmarks for part in parts), strict=True)
        return cls(
            Landmarks(*map(np.concatenate, columns)),
            np.concatenate([part.anchors for part in parts]),
            np.concatenate([part.tries for part in parts]),
            np.concatenate([part.scores for part in parts]),
            PointTracks.join([part.bare for part in parts]).observations,
            np.concatenate([part.views for part in parts]),
        )


@dataclass(frozen=True)
class Place:
    """The point tracks of one place, within whichever result holds them."""

    points: Stored[Array]
    observations: Stored[Observations]

    @classmethod
    def of(cls, tracks: Stored[PointTracks] | Stored[LandmarkTracks]) -> "Place":
        holder = tracks.part("landmarks") if tracks.kind is LandmarkTracks else tracks
        return cls(holder.part("points"), tracks.part("observations"))

    def load(self) -> PointTracks:
        return PointTracks(self.points.load(), self.observations.load())


def count_points(places: Sequence[Place]) -> int:
    return sum(len(place.points.load()) for place in places)


def in_places(rows: Array) -> list[Array]:
    """Views (V,) in runs of about equal length, none longer than a place."""
    return np.array_split(rows, -(-len(rows) // PLACE_VIEWS))
