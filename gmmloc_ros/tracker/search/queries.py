"""When to ask the relocalizer, and what must be kept until it answers."""

import logging
from collections import deque
from dataclasses import dataclass

import numpy as np

from gmmloc_ros.arrays import Pose
from gmmloc_ros.config.localization import TrackerSettings
from gmmloc_ros.estimation.measuring import Pyramid
from gmmloc_ros.geometry.poses import separation
from gmmloc_ros.messages import Fix

_log = logging.getLogger(__name__)
_MOST_IMAGES = 64
_LONGEST_PATIENCE = 8
_SHORTEST_BACKOFF, _LONGEST_BACKOFF = 0.125, 4.0  # of `query_interval_s`
_EAGER_QUERIES = 8  # after a break in the view; later ones would see much the same
# Of `query_interval_s`, between queries while there is no map pose. Each new view adds a step.
_SHORTEST_SEARCH, _SEARCH_STEP, _LONGEST_SEARCH = 0.4, 0.05, 1.0
_NEW_VIEW_M, _NEW_VIEW_RAD = 0.2, 0.2


@dataclass(frozen=True)
class OpenQuery:
    """`world_from_body` is where that `track` had the image, if it did. `images` run to now."""

    stamp_ns: int
    track: int
    world_from_body: Pose | None
    images: list[Pyramid]


class Queries:
    """At most one query is open. If an answer comes too late, the next is awaited longer."""

    def __init__(self, settings: TrackerSettings) -> None:
        self._settings, self._patience_s = settings, settings.answer_timeout_s
        self._open: OpenQuery | None = None
        self._asked_ns: int | None = None
        self._abandoned_ns: deque[int] = deque(maxlen=16)
        self._backoff, self._searches = 1.0, 0
        self._search_share, self._searched_from = _SHORTEST_SEARCH, np.eye(4)

    def forget(self) -> None:
        self._open, self._asked_ns, self._backoff, self._searches = None, None, 1.0, 0

    def see(self, stamp_ns: int, pyramid: Pyramid) -> None:
        if (query := self._open) is None:
            return
        if stamp_ns - query.stamp_ns > self._patience_s * 1e9:
            self._abandoned_ns.append(query.stamp_ns)
            self._open = None
            return
        if len(query.images) >= _MOST_IMAGES:
            del query.images[1::2]
        query.images.append(pyramid)

    def is_due_while_searching(self, stamp_ns: int, unbroken: bool) -> bool:
        """For an image with no map pose. The view is `unbroken` if the odometry followed it."""
        if not unbroken:
            self._searches = 0
        eager = self._searches < _EAGER_QUERIES or self._settings.describe == "every_image"
        if eager:
            self._search_share = _SHORTEST_SEARCH
        has_waited = self._has_waited(stamp_ns, self._search_share)
        due = self._open is None and (eager or has_waited)
        self._searches += due
        return due

    def is_due_while_tracking(
        self, stamp_ns: int, support: int, missed: int, keyframe: bool
    ) -> bool:
        """`support` is the image's prior matches, and `missed` those that it should have had."""
        settings, self._searches = self._settings, 0
        if self._open is not None:
            return False
        if settings.describe == "every_image":
            return True
        if settings.describe == "keyframes" or not keyframe:
            return keyframe
        if support >= settings.weak_support:
            self._backoff = _SHORTEST_BACKOFF
            return False
        if missed >= settings.weak_support:  # the map has something to say here
            self._backoff = min(self._backoff, 1.0)
        return self._has_waited(stamp_ns, self._backoff)

    def ask(self, query: OpenQuery) -> None:
        self._open, self._asked_ns = query, query.stamp_ns
        self._backoff = min(2 * self._backoff, _LONGEST_BACKOFF)
        if (pose := query.world_from_body) is not None:
            moved_m, turned_rad = separation(self._searched_from, pose)
            if moved_m > _NEW_VIEW_M or turned_rad > _NEW_VIEW_RAD:
                self._search_share = min(self._search_share + _SEARCH_STEP, _LONGEST_SEARCH)
                self._searched_from = pose

    def answered_by(self, fix: Fix) -> OpenQuery | None:
        """Close the query that this fix answers, if it is still open."""
        query = self._open
        if query is not None and query.stamp_ns == fix.stamp_ns:
            self._open = None
            return query
        longest_s = _LONGEST_PATIENCE * self._settings.answer_timeout_s
        if fix.stamp_ns in self._abandoned_ns and self._patience_s < longest_s:
            _log.warning("The relocalizer took more than %.1f s to answer.", self._patience_s)
            self._patience_s *= 2
        return None

    def _has_waited(self, stamp_ns: int, intervals: float) -> bool:
        interval_ns = intervals * self._settings.query_interval_s * 1e9
        return self._asked_ns is None or stamp_ns - self._asked_ns >= 0.99 * interval_ns
