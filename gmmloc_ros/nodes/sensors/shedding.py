"""Which work the tracker leaves out when it cannot keep up with the camera."""

from enum import IntEnum

_SMOOTHING = 0.1  # for each image
_OVERLOADED, _AT_EASE = 0.4, 0.05  # shares of the images
_HOLD_S, _RECOVERY_S = 0.5, 3.0


class Work(IntEnum):
    """In the order in which it is shed."""

    DISPLAYS = 1
    QUERIES = 2
    LANDMARKS = 3
    SECOND_CAMERA = 4
    IMAGES = 5


class Shedder:
    """Sheds one kind more while images often queue, and takes one up again after a calm spell.

    Images go only if the queue stays too long although all else is shed. So a short stall, which
    the tracker makes up for, costs none.
    """

    def __init__(self) -> None:
        self._level, self._late_share, self._changed_s = 0, 0.0, -float("inf")

    def sheds(self, work: Work) -> bool:
        return work <= self._level

    def note(self, is_behind: bool, now_s: float) -> None:
        """For each image: whether a later one was already waiting for its turn."""
        self._late_share += _SMOOTHING * (is_behind - self._late_share)
        held_s = now_s - self._changed_s
        if is_behind and self._late_share > _OVERLOADED and held_s >= _HOLD_S:
            self._shed_more(Work.SECOND_CAMERA, now_s)
        elif self._level and self._late_share < _AT_EASE and held_s >= _RECOVERY_S:
            self._level, self._changed_s = self._level - 1, now_s

    def note_overflow(self, now_s: float) -> None:
        """For each image that has too many waiting behind it."""
        self._shed_more(Work.IMAGES, now_s)

    def summary(self) -> str:
        return ", ".join(work.name.lower().replace("_", " ") for work in Work if self.sheds(work))

    def _shed_more(self, last: Work, now_s: float) -> None:
        if self._level < last:
            self._level += 1
        self._changed_s = now_s
