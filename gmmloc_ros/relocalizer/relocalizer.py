"""Finding one image in the map: retrieval, matching, PnP, and a check against the patches."""

from collections.abc import Callable, Iterable, Iterator
from itertools import chain

import numpy as np

from gmmloc_ros.config import Settings
from gmmloc_ros.estimation.measuring import practice_image
from gmmloc_ros.estimation.uncertainty import position_sigma
from gmmloc_ros.features.load import describer_for
from gmmloc_ros.geometry.poses import invert
from gmmloc_ros.geometry.rig import Rig
from gmmloc_ros.maps.hybrid import Map
from gmmloc_ros.messages import Fix, Frame, Query
from gmmloc_ros.relocalizer.backoff import Backoff
from gmmloc_ros.relocalizer.candidates import Candidates
from gmmloc_ros.relocalizer.map_error import map_covariance
from gmmloc_ros.relocalizer.pnp import warm_up_pnp
from gmmloc_ros.relocalizer.proposals import Proposal, Proposer
from gmmloc_ros.relocalizer.query_image import Description, QueryImage
from gmmloc_ros.relocalizer.retrieval import KeyframeIndex
from gmmloc_ros.relocalizer.verification import Verifier
from gmmloc_ros.relocalizer.voting import Voting


def global_query(frame: Frame) -> Query:
    """Ask where a frame is, with no prior."""
    return Query(0, frame.stamp_ns, frame.images[0], np.eye(4), 0.0)


class Relocalizer:
    def __init__(self, map: Map, rig: Rig, settings: Settings) -> None:
        self._structure, self._camera = map.structure, rig.cameras[0]
        self._settings, self._config = settings, settings.relocalizer
        self._describer = describer_for(map.features, settings.features, settings.threads or 1)
        similarity = self._describer.extractor.min_similarity
        self._proposer = Proposer(map.structure, self._camera, similarity, self._config)
        self._index = KeyframeIndex(map.structure.keyframe_descriptors, map.structure.vocabulary)
        self._voting = Voting(map.structure)
        self._verifier = Verifier(map.structure, rig, settings)
        self._backoff = Backoff(self._config.max_backoff_s)

    def warm_up(self) -> None:
        """Load the network and the compiled code."""
        structure, camera = self._structure, self._camera
        if structure.is_empty:
            return
        image = QueryImage(practice_image(camera), self._describer, self._index, self._settings)
        features, first = image.middle.features, np.zeros(1, int)
        pose = structure.keyframe_poses[0] @ invert(camera.body_from_camera)
        proposal = Proposal(pose, np.empty(0, np.int64))
        warm_up_pnp()
        self._voting.choose(features.descriptors, first, 1)
        list(self._proposer.from_cluster(features, first, briefly=True))
        list(self._proposer.guided_by(features, proposal))
        self._verifier.verify(image.pyramid, proposal)

    def relocalize(self, query: Query, max_bias_m: float | None = None) -> Fix:
        """Find the image in the map. The best place is tentative unless it convinces.

        `max_bias_m` is given for an image that stands alone, and limits the position sigma but for
        that of the map's frame. As no later image can confirm it, a solid fix is then found too.
        """
        self._camera.check_size(query.image)
        if self._structure.is_empty:
            return Fix.not_found(query)
        alone = max_bias_m is not None
        candidates = self._search(query, alone)
        if (best := candidates.best) is None:
            return Fix.not_found(query)
        pose, landmarks = best.map_from_body, best.landmarks
        covariance = best.refined.covariance + candidates.spread_about(best)
        covariance += map_covariance(self._structure, pose, landmarks)
        # A repeating structure can fit loosely over half the view. Later images can tell.
        found = candidates.convincing and (alone or not candidates.loose)
        if max_bias_m is not None:
            in_the_map = position_sigma(covariance) ** 2 - 3 * self._structure.position_sigma_m**2
            found = (found or candidates.solid) and in_the_map <= max_bias_m**2
        tentative = int(not found)
        return Fix(query.epoch, query.stamp_ns, pose, covariance, landmarks, best.pixels, tentative)

    def _search(self, query: Query, alone: bool) -> Candidates:
        """Near the hint first, if there is one."""
        image = QueryImage(query.image, self._describer, self._index, self._settings)
        near, anywhere = Candidates(self._config, query), Candidates(self._config)
        was_thorough = False

        def may_go_on(candidates: Candidates) -> bool:
            nonlocal was_thorough
            promising = candidates.best is not None
            was_thorough |= alone or self._backoff.is_due(query.stamp_ns, query.image, promising)
            return was_thorough

        if query.hint_radius_m > 0:
            self._collect(image, near, may_go_on)
        if not near.convincing:
            self._collect(image, anywhere, may_go_on)
        chosen = anywhere if anywhere.convincing or near.best is None else near
        if chosen.convincing or chosen.solid:
            self._backoff.succeeded()
        elif was_thorough and len(image.whole.features.pixels) >= self._config.min_matches:
            self._backoff.failed(query.stamp_ns, query.image)
        return chosen

    def _collect(
        self, image: QueryImage, candidates: Candidates, may_go_on: Callable[[Candidates], bool]
    ) -> None:
        for number, attempt in enumerate(self._attempts(image, candidates)):
            for proposal in filter(candidates.is_new, attempt):
                if verdict := self._verifier.verify(image.pyramid, proposal):
                    candidates.add(verdict)
            if candidates.is_settled(from_crop=number == 0) or not may_go_on(candidates):
                return

    def _attempts(self, image: QueryImage, candidates: Candidates) -> Iterator[Iterator[Proposal]]:
        """The proposals of each way to search, from the cheapest way to the most thorough."""
        proposer, count = self._proposer, self._config.candidates
        yield self._from_retrieved(image.middle, candidates)

        poses = self._structure.keyframe_poses
        features, ranked = image.whole.features, candidates.within_reach(image.whole.ranked, poses)
        if len(features.pixels) < self._config.min_matches or not len(ranked):
            return

        def matched_again(proposals: Iterable[Proposal]) -> Iterator[Proposal]:
            for rough in filter(candidates.is_new, proposals):
                yield from proposer.guided_by(features, rough)

        pooled = list(self._from_retrieved(image.whole, candidates))
        yield chain(matched_again(pooled), pooled)

        shortlist = ranked[: self._config.voted_keyframes]
        voted = self._voting.choose(features.descriptors, shortlist, count * self._config.rounds)
        for start in range(0, len(voted), count):
            yield matched_again(proposer.from_each(features, voted[start : start + count]))

    def _from_retrieved(self, seen: Description, candidates: Candidates) -> Iterator[Proposal]:
        """Each cluster's proposals. Once a place fits closely, a rival would need many matches."""
        ranked = candidates.within_reach(seen.ranked, self._structure.keyframe_poses)
        for cluster in self._structure.covisible_clusters(ranked[: self._config.candidates]):
            briefly = candidates.is_settled(from_crop=True)
            yield from self._proposer.from_cluster(seen.features, cluster, briefly)
