"""Rationing the thorough search, which costs ten quick ones, while a flight is outside the map."""

import cv2
import numpy as np

from gmmloc_ros.arrays import Image

_FIRST_WAIT_NS = 100_000_000
_PROMISING_SHARE = 0.25  # of the longest wait
_THUMBNAIL_PX, _SAME_VIEW = (32, 24), 0.9  # two that correlate so well show the same


class Backoff:
    """The wait doubles with each failure. It runs on the images' stamps, so that runs repeat.

    A new view waits only for the failures of other views, so a long stand before a bare wall does
    not delay the search after take-off.
    """

    def __init__(self, longest_s: float) -> None:
        self._longest_ns = round(longest_s * 1e9)
        self._failed_ns = self._wait_ns = self._new_view_wait_ns = 0
        self._failed_view: Image | None = None

    def is_due(self, stamp_ns: int, image: Image, promising: bool) -> bool:
        """An image is `promising` if the quick search has found a pose that some patches fit."""
        wait_ns = self._new_view_wait_ns if self._is_new(image) else self._wait_ns
        if promising:
            wait_ns = min(wait_ns, round(_PROMISING_SHARE * self._longest_ns))
        return not self._failed_ns <= stamp_ns < self._failed_ns + wait_ns

    def failed(self, stamp_ns: int, image: Image) -> None:
        if self._is_new(image):
            self._new_view_wait_ns = self._doubled(self._new_view_wait_ns)
        self._wait_ns = self._doubled(self._wait_ns)
        self._failed_ns, self._failed_view = stamp_ns, _thumbnail(image)

    def succeeded(self) -> None:
        self._wait_ns = self._new_view_wait_ns = 0

    def _doubled(self, wait_ns: int) -> int:
        return min(max(2 * wait_ns, _FIRST_WAIT_NS), self._longest_ns)

    def _is_new(self, image: Image) -> bool:
        if self._failed_view is None:
            return True
        first, second = (view - view.mean() for view in (self._failed_view, _thumbnail(image)))
        lengths = np.linalg.norm(first) * np.linalg.norm(second)
        return bool(np.vdot(first, second) <= _SAME_VIEW * lengths)  # and so after a blank one


def _thumbnail(image: Image) -> Image:
    return cv2.resize(image, _THUMBNAIL_PX, interpolation=cv2.INTER_AREA)
