"""One unbroken run of the filter, and what its latest image did."""

from dataclasses import dataclass
from typing import NamedTuple

from gmmloc_ros.arrays import Pose
from gmmloc_ros.estimation.pose import NO_MATCHES, Matches
from gmmloc_ros.messages import State
from gmmloc_ros.tracker.filter.state import FilterState
from gmmloc_ros.tracker.vision.prior_matcher import PriorMatches


@dataclass(frozen=True)
class Outcome:
    """`prior` is set if the map's matches were used, and `attempt` if they were looked for.

    `seeing` says that vision held the state, and `linked` that it held it to the map: by prior
    landmarks, or by temporal ones that were seen while it was so held.
    """

    prior: PriorMatches | None = None
    attempt: PriorMatches | None = None
    temporal: Matches = NO_MATCHES
    inertial: bool = False
    seeing: bool = False
    linked: bool = False

    @property
    def support(self) -> int:
        return 0 if self.prior is None else self.prior.count

    @property
    def missed(self) -> int:
        return 0 if self.attempt is None else len(self.attempt.missed)

    @property
    def finds_nothing(self) -> bool:
        """Whether no more of the map was found than chance gives."""
        return self.prior is None and not (self.attempt is not None and self.attempt.exceeds_chance)

    @property
    def matches(self) -> int:
        return self.support + len(self.temporal.rows)


@dataclass(frozen=True)
class Track:
    """Each track has a world frame of its own, which is `level` if anything told which way is up.

    `stamp_ns` is its latest image. `seen_ns` is the latest of the `images_seen` that held it.
    """

    state: FilterState
    number: int
    level: bool
    stamp_ns: int
    seen_ns: int
    images_seen: int = 0
    outcome: Outcome = Outcome()

    @property
    def settled(self) -> bool:
        """Whether vision has borne out its start."""
        return self.images_seen > 0


class MapStatus(NamedTuple):
    """The map pose's `state`, and the pose that the filter holds, given out or not."""

    state: State = State.INITIALIZING
    map_from_body: Pose | None = None
