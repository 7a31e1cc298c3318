"""The map and rig that two stages must share, and the messages that are valid between them."""

import hashlib
import json
from typing import Any, TypeVar

from sensor_msgs.msg import PointCloud2

from gmmloc_ros.errors import InputError
from gmmloc_ros.geometry.rig import Rig
from gmmloc_ros.maps.hybrid import Map
from gmmloc_ros.nodes.transport import codec
from gmmloc_ros.nodes.transport.validation import is_rigid, validate

Message = TypeVar("Message")
MALFORMED = (ArithmeticError, AttributeError, LookupError, RecursionError, TypeError, ValueError)
"""What reading JSON of the wrong form raises."""


class Channel:
    """A landmark's index means nothing in another map, nor a pixel in another rig."""

    def __init__(self, map: Map, map_checksum: str, rig: Rig) -> None:
        self._rig, self._landmark_count = rig, len(map.structure.landmark_points)
        self.context = hashlib.sha256((map_checksum + rig_text(rig)).encode()).hexdigest()[:16]

    def encode(self, message: Any) -> PointCloud2:
        return codec.encode(message, self.context)

    def decode(self, kind: type[Message], cloud: PointCloud2) -> Message:
        if cloud.header.frame_id != self.context:
            raise InputError("it was made for another map or calibration")
        message = codec.decode(kind, cloud)
        validate(message, self._rig, self._landmark_count)
        return message


def rig_text(rig: Rig) -> str:
    """The same text for the same rig, even after it has been through `read_rig`."""
    return json.dumps(Rig.from_dict(rig.to_dict()).to_dict())


def read_rig(text: str) -> Rig:
    try:
        rig = Rig.from_dict(json.loads(text))
        usable = all(0 <= density < 1e3 for density in vars(rig.imu_noise).values())
    except MALFORMED as error:
        raise InputError(f"it is not a rig: {error!r}") from error
    poses = [rig.body_from_base, *(camera.body_from_camera for camera in rig.cameras)]
    if not (usable and 1 <= len(rig.cameras) <= 2 and all(map(is_rigid, poses))):
        raise InputError("a rig needs one or two cameras, rigid transforms and finite IMU noise")
    return rig
