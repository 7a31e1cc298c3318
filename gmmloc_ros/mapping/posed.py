"""The input of mapping, whatever it came from."""

from collections.abc import Callable
from dataclasses import dataclass

from gmmloc_ros.arrays import Pose
from gmmloc_ros.geometry.camera import Camera
from gmmloc_ros.messages import Frame


@dataclass(frozen=True)
class PosedFrame:
    """Images taken together at a known pose: one for each of `cameras` and `names`.

    `decode` is called only if the images are wanted. Frames of one rig share their `Camera`
    objects. `sigma_m` is the pose's error along each axis, relative to the map, if that is known.
    """

    stamp_ns: int
    map_from_body: Pose
    cameras: tuple[Camera, ...]
    names: tuple[str, ...]
    decode: Callable[[], Frame | None]
    sigma_m: float = 0.0
