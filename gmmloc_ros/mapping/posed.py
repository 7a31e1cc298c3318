"""The input of mapping, whatever it came from."""

from collections.abc import Callable
from dataclasses import dataclass

from gmmloc_ros.arrays import Pose
from gmmloc_ros.geometry.camera import Camera
from gmmloc_ros.messages import Frame


@dataclass(frozen=True)
class PosedFrame:
    """Images taken together at a known pose: one for each of `cameras` and `names`.

    `decode` is called at most once, and only if the frame is wanted as a keyframe. Frames of one
    rig share their `Camera` objects.
    """

    stamp_ns: int
    map_from_body: Pose
    cameras: tuple[Camera, ...]
    names: tuple[str, ...]
    decode: Callable[[], Frame | None]
