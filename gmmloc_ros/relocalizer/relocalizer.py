"""Finding one image in the map: retrieval, matching, PnP, and a check against the patches."""

import math
from collections.abc import Iterator

import numpy as np

from gmmloc_ros.arrays import Array, Pose
from gmmloc_ros.config import Settings
from gmmloc_ros.estimation.lens_fit import ONE_VIEW_SIGMAS, LensView
from gmmloc_ros.estimation.measuring import Pyramid, make_pyramid, practice_image
from gmmloc_ros.estimation.uncertainty import (
    extrapolation_m,
    position_sigma,
    systematic_covariance,
)
from gmmloc_ros.estimation.visibility import NOTHING_SEEN
from gmmloc_ros.features.base import Features
from gmmloc_ros.features.load import describer_for
from gmmloc_ros.features.matching import match_mutual
from gmmloc_ros.geometry.poses import separation
from gmmloc_ros.geometry.rig import Rig
from gmmloc_ros.maps.hybrid import Map
from gmmloc_ros.maps.structure import DESCRIPTOR_SCALE
from gmmloc_ros.messages import Fix, Frame, Query
from gmmloc_ros.relocalizer.pnp import propose_poses, warm_up_pnp
from gmmloc_ros.relocalizer.verification import Verdict, Verifier

_SAME_PLACE_M, _SAME_PLACE_RAD = 0.25, 0.09
_HINT_MARGIN_M = 1.5  # a keyframe this far from the camera can still show its view


def global_query(frame: Frame) -> Query:
    """Ask where a frame is, with no prior."""
    return Query(0, frame.stamp_ns, frame.images[0], np.eye(4), 0.0)


class Relocalizer:
    def __init__(self, map: Map, rig: Rig, settings: Settings) -> None:
        self._structure, self._camera = map.structure, rig.cameras[0]
        self._config = settings.relocalizer
        self._describer = describer_for(map.features, settings.features, settings.threads or 1)
        self._verifier = Verifier(map.structure, self._camera, settings.alignment)

    def warm_up(self) -> None:
        """Load the network and the compiled code."""
        warm_up_pnp()
        image = practice_image(self._camera)
        self._camera.unproject(np.zeros((1, 2)))
        self.relocalize(global_query(Frame(0, (image,))))
        pose = np.array(self._structure.keyframe_poses[0])
        self._verifier.verify(make_pyramid(image), pose, NOTHING_SEEN)

    def relocalize(self, query: Query, max_bias_m: float = math.inf) -> Fix:
        """Find the image in the map. The fix is empty unless exactly one place is convincing.

        `max_bias_m` is for a fix that is used as it is. The tracker judges the bias itself.
        """
        self._camera.check_size(query.image)
        features = self._describer.extractor.extract(query.image)
        verdict = None
        if len(features.pixels) >= self._config.min_matches:
            vocabulary = self._structure.vocabulary
            whole = self._describer.retrieval.describe(query.image, features, vocabulary)
            ranked = np.argsort(-(self._structure.keyframe_descriptors @ whole), kind="stable")
            pyramid = make_pyramid(query.image)
            if query.hint_radius_m > 0:
                verdict = self._near_hint(query, ranked, features, pyramid)
            verdict = verdict or self._only_place(self._verdicts(ranked, features, pyramid))
        systematic = None if verdict is None else self._systematic_covariance(verdict, max_bias_m)
        if verdict is None or systematic is None:
            return Fix.not_found(query)
        seen = verdict.inliers.rows, verdict.inliers.pixels
        covariance = verdict.covariance + systematic
        return Fix(query.epoch, query.stamp_ns, verdict.map_from_body, covariance, *seen)

    def _near_hint(
        self, query: Query, ranked: Array, features: Features, pyramid: Pyramid
    ) -> Verdict | None:
        offsets = self._structure.keyframe_poses[ranked, :3, 3] - query.hint[:3, 3]
        near = ranked[np.linalg.norm(offsets, axis=1) < query.hint_radius_m + _HINT_MARGIN_M]
        verdicts = self._verdicts(near, features, pyramid)
        radius = query.hint_radius_m
        return self._only_place(
            [found for found in verdicts if separation(query.hint, found.map_from_body)[0] < radius]
        )

    def _verdicts(self, ranked: Array, features: Features, pyramid: Pyramid) -> list[Verdict]:
        """One checked pose for each distinct place that the best keyframes suggest."""
        verdicts: list[Verdict] = []
        count = self._config.candidates
        for start in range(0, count * self._config.rounds, count):
            for pose, seen in self._proposals(ranked[start : start + count], features):
                if not any(_same_place(pose, known.map_from_body) for known in verdicts):
                    verdict = self._verifier.verify(pyramid, pose, seen)
                    if len(verdict.inliers.rows) >= self._config.min_matches:
                        verdicts.append(self._verifier.refine(pyramid, verdict))
            if verdicts:
                break
        return verdicts

    def _proposals(self, candidates: Array, features: Features) -> Iterator[tuple[Pose, Array]]:
        """Poses, each with the landmarks that support it."""
        structure, least = self._structure, self._describer.extractor.min_similarity
        for cluster in structure.covisible_clusters(candidates):
            rows = structure.features_of(cluster)
            mapped = structure.feature_descriptors[rows] / np.float32(DESCRIPTOR_SCALE)
            ours, theirs = match_mutual(features.descriptors, mapped, least)
            landmarks = structure.feature_landmarks[rows[theirs]]
            pixels, points = features.pixels[ours], structure.landmark_points[landmarks]
            for pose, inliers in propose_poses(self._camera, pixels, points, self._config):
                yield pose, landmarks[inliers]

    def _only_place(self, verdicts: list[Verdict]) -> Verdict | None:
        if not verdicts:
            return None
        config, best = self._config, max(verdicts, key=lambda verdict: verdict.confirmed)
        rivalled = any(
            other.confirmed >= config.max_rival * best.confirmed
            and not _same_place(other.map_from_body, best.map_from_body)
            for other in verdicts
        )
        convincing = (
            len(best.inliers.rows) >= config.min_inliers
            and best.confirmed >= config.min_support * best.expected
            and position_sigma(best.covariance) <= config.max_sigma_m
        )
        return best if convincing and not rivalled else None

    def _systematic_covariance(self, verdict: Verdict, max_bias_m: float) -> Array | None:
        pose, inliers = verdict.map_from_body, verdict.inliers
        extrapolated_m = extrapolation_m(self._structure, pose, inliers.rows)
        bias = LensView(self._camera, pose, inliers).fit().beyond_chance(ONE_VIEW_SIGMAS)
        if extrapolated_m > max_bias_m or np.linalg.norm(bias[3:]) > max_bias_m:
            return None
        return systematic_covariance(self._structure, extrapolated_m, bias)


def _same_place(first: Pose, second: Pose) -> bool:
    distance, angle = separation(first, second)
    return distance < _SAME_PLACE_M and angle < _SAME_PLACE_RAD
