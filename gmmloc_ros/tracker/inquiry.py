"""When to ask the relocalizer, and what must be kept until it answers."""

import logging
from collections import deque
from dataclasses import dataclass

from gmmloc_ros.arrays import Pose
from gmmloc_ros.config.localization import TrackerSettings
from gmmloc_ros.estimation.measuring import Pyramid
from gmmloc_ros.messages import Fix

_log = logging.getLogger(__name__)
_MOST_IMAGES = 64
_LONGEST_PATIENCE = 8
_LONGEST_BACKOFF = 4


@dataclass(frozen=True)
class Question:
    """`map_from_body` is where the tracker placed that image, if it did. `images` run to now."""

    stamp_ns: int
    map_from_body: Pose | None
    images: list[Pyramid]


class Inquiry:
    """At most one question is open. If an answer comes too late, the next is awaited longer."""

    def __init__(self, settings: TrackerSettings) -> None:
        self._settings, self._patience_s = settings, settings.answer_timeout_s
        self._open: Question | None = None
        self._asked_ns: int | None = None
        self._abandoned_ns: deque[int] = deque(maxlen=16)
        self._backoff = 1

    def forget(self) -> None:
        self._open, self._asked_ns, self._backoff = None, None, 1

    def see(self, stamp_ns: int, pyramid: Pyramid) -> None:
        if (question := self._open) is None:
            return
        if stamp_ns - question.stamp_ns > self._patience_s * 1e9:
            self._abandoned_ns.append(question.stamp_ns)
            self._open = None
            return
        if len(question.images) >= _MOST_IMAGES:
            del question.images[1::2]
        question.images.append(pyramid)

    def is_due(self, stamp_ns: int, support: int | None, unmet: int, is_keyframe: bool) -> bool:
        """`support` is the image's prior matches (None with no pose), `unmet` those it missed."""
        settings = self._settings
        if self._open is not None:
            return False
        if support is None or settings.describe == "every_image":
            return True
        if settings.describe == "keyframes" or not is_keyframe:
            return is_keyframe
        if max(support, unmet) >= settings.weak_support:  # the map has something to say here
            self._backoff = 1
        if support >= settings.weak_support:
            return False
        interval_ns = self._backoff * settings.query_interval_s * 1e9
        return self._asked_ns is None or stamp_ns - self._asked_ns >= interval_ns

    def ask(self, stamp_ns: int, pyramid: Pyramid, map_from_body: Pose | None) -> None:
        self._open, self._asked_ns = Question(stamp_ns, map_from_body, [pyramid]), stamp_ns
        self._backoff = min(2 * self._backoff, _LONGEST_BACKOFF)

    def answered_by(self, fix: Fix) -> Question | None:
        """Close the question that this fix answers, if it is still open."""
        question = self._open
        if question is not None and question.stamp_ns == fix.stamp_ns:
            self._open = None
            return question
        longest_s = _LONGEST_PATIENCE * self._settings.answer_timeout_s
        if fix.stamp_ns in self._abandoned_ns and self._patience_s < longest_s:
            _log.warning("The relocalizer took more than %.1f s to answer.", self._patience_s)
            self._patience_s *= 2
        return None
