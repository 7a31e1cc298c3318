"""What a launch does when one of its nodes exits."""

from collections import Counter
from enum import Enum, auto

from gmmloc_ros.nodes.main import BAD_INPUT, COMPOSED

_MOST_EARLY_EXITS = 4
_SETTLED_S = 60.0  # longer than a small computer takes to load the libraries


class Verdict(Enum):
    RESTART = auto()
    ABANDON = auto()
    """Go on without the node, and fail when the launch ends."""
    FAIL = auto()
    FINISH = auto()


class Supervisor:
    """Restarting mends neither bad input nor a node that keeps dying as it starts.

    In flight no other node may stop the tracker. `abandoned` lists those that were given up.
    """

    def __init__(self, recorded: bool) -> None:
        self.abandoned: list[str] = []
        self._recorded = recorded
        self._exits: Counter[str] = Counter()
        self._early_exits: Counter[str] = Counter()

    def judge(self, role: str, status: int, lived_s: float) -> Verdict:
        if role == "player":
            return Verdict.FAIL if status else Verdict.FINISH
        self._exits[role] += 1
        self._early_exits[role] = self._early_exits[role] + 1 if lived_s < _SETTLED_S else 0
        if status != BAD_INPUT and self._early_exits[role] < _MOST_EARLY_EXITS:
            return Verdict.RESTART
        # The tracker waits for the first map, so nothing flies yet.
        is_bad_map = role == "map_server" and self._exits[role] == 1
        if self._recorded or is_bad_map or role in ("tracker", COMPOSED):
            return Verdict.FAIL
        self.abandoned.append(role)
        return Verdict.ABANDON
