"""The poses that one image has suggested so far, and whether one of them can be believed."""

import numpy as np

from gmmloc_ros.arrays import Array, Pose
from gmmloc_ros.config.relocalizer import RelocalizerSettings
from gmmloc_ros.estimation.uncertainty import position_sigma
from gmmloc_ros.geometry.poses import local, separation
from gmmloc_ros.messages import Query
from gmmloc_ros.relocalizer.proposals import Proposal
from gmmloc_ros.relocalizer.verification import LOOSE_SHARE, Verdict

_SAME_PLACE_M, _SAME_PLACE_RAD = 0.25, 0.09
_SAME_POSE_M, _SAME_POSE_RAD = 0.02, 0.005  # patches would converge from one to the other
_HINT_MARGIN_M = 1.5  # a keyframe this far from the camera can still show its view


class Candidates:
    """With a `hinted` query, only poses within its radius count."""

    def __init__(self, settings: RelocalizerSettings, hinted: Query | None = None) -> None:
        self._settings, self._hinted = settings, hinted
        self._verdicts: list[Verdict] = []

    def within_reach(self, keyframes: Array, keyframe_poses: Array) -> Array:
        """Those of the keyframes (N,) that could show a pose that counts."""
        if (query := self._hinted) is None:
            return keyframes
        distances = np.linalg.norm(keyframe_poses[keyframes, :3, 3] - query.hint[:3, 3], axis=1)
        return keyframes[distances < query.hint_radius_m + _HINT_MARGIN_M]

    def is_new(self, proposal: Proposal) -> bool:
        return not any(
            _within(proposal.map_from_body, known.map_from_body, _SAME_POSE_M, _SAME_POSE_RAD)
            for known in self._verdicts
        )

    def add(self, verdict: Verdict) -> None:
        query = self._hinted
        if query is None or separation(query.hint, verdict.map_from_body)[0] < query.hint_radius_m:
            self._verdicts.append(verdict)

    @property
    def best(self) -> Verdict | None:
        """None also if another place does nearly as well."""
        best = max(self._verdicts, key=lambda verdict: verdict.log_odds, default=None)
        rivalled = best is not None and any(
            other.score >= self._settings.max_rival * best.score and not _same_place(other, best)
            for other in self._verdicts
        )
        return None if rivalled else best

    def is_settled(self, from_crop: bool) -> bool:
        """Whether so much of the image is explained that a further search could not do better.

        A pose from a crop may be a false minimum that most patches still fit loosely.
        """
        settings = self._settings
        return any(
            self._is_firm(each)
            and each.support >= settings.clear_support
            and (not from_crop or each.score >= settings.quick_support * each.expected)
            for each in self._verdicts
        )

    @property
    def convincing(self) -> bool:
        """Whether the best place is confirmed over much of the view."""
        best = self.best
        return (
            best is not None and self._is_firm(best) and best.support >= self._settings.min_support
        )

    @property
    def loose(self) -> bool:
        """Whether the best place reaches the least support only by regions that fit loosely."""
        best, least = self.best, LOOSE_SHARE * self._settings.min_support
        return best is not None and best.score < least * best.expected

    @property
    def solid(self) -> bool:
        """Whether the best place is confirmed closely, and by more than a poster's copy could."""
        best, settings = self.best, self._settings
        return (
            best is not None
            and self._is_firm(best)
            and best.score >= settings.min_close_support * best.expected
            and best.score_off_plane >= settings.solid_regions
        )

    def spread_about(self, best: Verdict) -> Array:
        """The covariance (6, 6) that comes of other poses that fit nearly as well.

        Where some things have moved a little, the image may not tell which.
        """
        pose = best.map_from_body
        near = [each for each in self._verdicts if _same_place(each, best)]
        steps = np.array([local(pose, each.map_from_body) for each in near])
        odds = np.exp([each.log_odds - best.log_odds for each in near])
        return (steps.T * odds) @ steps / odds.sum()

    def _is_firm(self, verdict: Verdict) -> bool:
        spots = len(np.unique(verdict.points, axis=0))  # a spot may have several appearances
        sigma_m = position_sigma(verdict.refined.calibrated_covariance)
        return spots >= self._settings.min_inliers and sigma_m <= self._settings.max_sigma_m


def _same_place(first: Verdict, second: Verdict) -> bool:
    return _within(first.map_from_body, second.map_from_body, _SAME_PLACE_M, _SAME_PLACE_RAD)


def _within(first: Pose, second: Pose, distance_m: float, angle_rad: float) -> bool:
    distance, angle = separation(first, second)
    return distance < distance_m and angle < angle_rad
