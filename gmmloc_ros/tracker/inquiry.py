"""When to ask the relocalizer, and what must be kept until it answers."""

from collections import deque
from dataclasses import dataclass

from gmmloc_ros.arrays import Pose
from gmmloc_ros.config.localization import TrackerSettings
from gmmloc_ros.estimation.measuring import Pyramid
from gmmloc_ros.messages import Fix

_MOST_IMAGES = 128
_LONGEST_BACKOFF = 4


@dataclass(frozen=True)
class Question:
    """`map_from_body` is where the tracker placed that image, if it did. `images` run to now."""

    stamp_ns: int
    map_from_body: Pose | None
    images: deque[Pyramid]


class Inquiry:
    """At most one question is open, so a slow relocalizer never builds up a queue."""

    def __init__(self, settings: TrackerSettings) -> None:
        self._settings = settings
        self._open: Question | None = None
        self._asked_ns: int | None = None
        self._backoff = 1

    def see(self, stamp_ns: int, pyramid: Pyramid) -> None:
        if (question := self._open) is None:
            return
        late = stamp_ns - question.stamp_ns > self._settings.answer_timeout_s * 1e9
        if late or len(question.images) >= _MOST_IMAGES:
            self._open = None
        else:
            question.images.append(pyramid)

    def is_due(self, stamp_ns: int, support: int | None, is_keyframe: bool) -> bool:
        """`support` is the image's prior matches, or None if it is not localized."""
        settings = self._settings
        if self._open is not None:
            return False
        if support is None or settings.describe == "every_image":
            return True
        if settings.describe == "keyframes" or not is_keyframe:
            return is_keyframe
        if support >= settings.weak_support:
            self._backoff = 1
            return False
        interval_ns = self._backoff * settings.query_interval_s * 1e9
        return self._asked_ns is None or stamp_ns - self._asked_ns >= interval_ns

    def ask(self, stamp_ns: int, pyramid: Pyramid, map_from_body: Pose | None) -> None:
        self._open, self._asked_ns = Question(stamp_ns, map_from_body, deque([pyramid])), stamp_ns
        self._backoff = min(2 * self._backoff, _LONGEST_BACKOFF)

    def answered_by(self, fix: Fix) -> Question | None:
        """Close the question that this fix answers, if it is still open."""
        question = self._open
        if question is None or question.stamp_ns != fix.stamp_ns:
            return None
        self._open = None
        return question
