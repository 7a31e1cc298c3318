"""What one image of a later flight shows of the old map."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from gmmloc_ros.arrays import Array, Pose
from gmmloc_ros.config import Settings
from gmmloc_ros.estimation.measuring import Landmarks, Search
from gmmloc_ros.estimation.visibility import NOTHING_SEEN, visible_landmarks
from gmmloc_ros.features.matching import match_mutual
from gmmloc_ros.geometry.poses import invert, transform
from gmmloc_ros.mapping.landmarks.patches import SAME_CORNER_PX
from gmmloc_ros.mapping.views import View
from gmmloc_ros.maps.structure import VisualStructure

_FAIR_COST = 0.5  # from a view this much like its patch's, a landmark should be found
_RETRIEVED = 10


@dataclass(frozen=True)
class Revisit:
    """The old landmarks `found` (N,) at `pixels` (N, 2), and those `missed` from a fair view.

    `covered` marks the image's features that lie near a found landmark. `at_landmarks` counts
    those that lie on one, and `recognized` those that retrieval and matching tie to the map.
    """

    found: Array
    pixels: Array
    missed: Array
    covered: Array
    at_landmarks: int
    recognized: int


def revisit(
    old: VisualStructure,
    view: View,
    map_from_camera: Pose,
    retrieved: Array,
    min_similarity: float,
    settings: Settings,
) -> Revisit:
    """`retrieved` ranks the old keyframes by how much they look like the view.

    A landmark that is found beside its place has moved, and counts as missed.
    """
    keyframes = settings.alignment.keyframes
    rows, costs = visible_landmarks(old, view.camera, map_from_camera, keyframes, NOTHING_SEEN)
    search = Search(view.load_pyramid(), view.camera, map_from_camera, settings.alignment)
    finds = search.find(Landmarks.of(old), rows)
    errors = _errors_px(view, map_from_camera, old.landmark_points[finds.rows], finds.pixels)
    in_place = errors < 2 * settings.mapping.max_error_px
    missed = np.append(finds.missed, finds.rows[~in_place])
    distances = KDTree(finds.pixels[in_place]).query(view.pixels)[0]
    features = old.features_of(retrieved[:_RETRIEVED])
    mapped = old.descriptors_of(features)
    ours, theirs = match_mutual(view.descriptors.load(), mapped, min_similarity)
    matched = old.landmark_points[old.feature_landmarks[features[theirs]]]
    match_errors = _errors_px(view, map_from_camera, matched, view.pixels[ours])
    return Revisit(
        found=finds.rows[in_place],
        pixels=finds.pixels[in_place],
        missed=np.intersect1d(missed, rows[costs < _FAIR_COST]),
        covered=distances < search.cell_px / 2,
        at_landmarks=int((distances < SAME_CORNER_PX).sum()),
        recognized=int((match_errors < settings.mapping.match_error_px).sum()),
    )


def _errors_px(view: View, map_from_camera: Pose, points: Array, pixels: Array) -> Array:
    projected = view.camera.project(transform(invert(map_from_camera), points))
    return np.linalg.norm(projected - pixels, axis=1)
