"""What every kind of recording offers."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

import numpy as np

from gmmloc_ros.geometry.rig import Rig
from gmmloc_ros.messages import Frame, ImuSample


@dataclass(frozen=True)
class StoredFrame:
    """A frame that is not decoded yet. `names` says where each image is within the recording.

    `decode` may be called at any later time. It returns None, after a logged warning, if the first
    camera's image is damaged, and a mono frame if only the second's is.
    """

    stamp_ns: int
    names: tuple[str, ...]
    decode: Callable[[], Frame | None]


class Recording(Protocol):
    """`truth_path` is the ground truth that came with it, which only mapping may read."""

    path: Path
    rig: Rig
    frame_count: int
    has_imu: bool
    truth_path: Path | None

    def events(self) -> Iterator[ImuSample | StoredFrame]:
        """Stream everything once more, in time order.

        A frame follows the first IMU sample at or after its own time on the IMU's clock.
        """
        ...


def locates_imu(recording: Recording) -> bool:
    """Whether its body frame is an IMU's. If not, it is the calibration's first camera's."""
    calibration = getattr(recording, "calibration", None)
    if calibration is not None and not calibration.locates_imu:
        return False
    mounts = (camera.body_from_camera for camera in recording.rig.cameras)
    return recording.has_imu or not any(np.array_equal(mount, np.eye(4)) for mount in mounts)
