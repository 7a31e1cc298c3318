"""The whole map."""

from dataclasses import dataclass

from gmmloc_ros.features.base import FeatureSpec
from gmmloc_ros.geometry.rig import Rig
from gmmloc_ros.maps.mixture import Mixture
from gmmloc_ros.maps.structure import VisualStructure


@dataclass(frozen=True)
class HeldOutResult:
    """How the build's trial went, on `images` that the map did not hold.

    `localized` were found at their poses, with a median distance `median_m`, and `wrong` elsewhere.
    """

    images: int
    localized: int
    wrong: int
    median_m: float | None


@dataclass(frozen=True, eq=False)
class Map:
    """Read-only, and shared by all stages. `up` is the unit vector against gravity.

    `rig` recorded the map, if that is known. It serves recordings that hold no calibration.
    """

    features: FeatureSpec
    structure: VisualStructure
    mixture: Mixture | None = None
    up: tuple[float, float, float] = (0.0, 0.0, 1.0)
    rig: Rig | None = None
    held_out: HeldOutResult | None = None
