"""A recording whose poses are given: its posed frames, and which way is up in their frame."""

import logging
from array import array
from collections.abc import Iterator

import numpy as np

from gmmloc_ros.arrays import Pose
from gmmloc_ros.errors import InputError
from gmmloc_ros.geometry.trajectory import Trajectory
from gmmloc_ros.io.recordings.recording import Recording
from gmmloc_ros.mapping.posed import PosedFrame
from gmmloc_ros.messages import ImuSample

_log = logging.getLogger(__name__)
Z_UP = (0.0, 0.0, 1.0)
_LEVEL_RAD = np.radians(3.0)  # an accelerometer's bias explains a smaller tilt
_NEAR_POSE_NS = 30_000_000
_LEAST_SAMPLES = 20


class PosedRecording:
    """`poses` are of the body, and stamped on the camera's clock."""

    def __init__(self, recording: Recording, poses: Trajectory) -> None:
        self._recording, self._poses = recording, poses
        self._imu_stamps_ns, self._accel = array("q"), array("d")

    def frames(self) -> Iterator[PosedFrame]:
        """The frames that have a pose, in one pass over the recording."""
        rig, stamps_ns, posed = self._recording.rig, [], 0
        for event in self._recording.events():
            if isinstance(event, ImuSample):
                if np.isfinite(event.accel).all():
                    self._imu_stamps_ns.append(event.stamp_ns - rig.time_shift_ns)
                    self._accel.extend(event.accel)
                continue
            stamps_ns.append(event.stamp_ns)
            if (pose := self._poses.at(event.stamp_ns)) is not None:
                posed += 1
                cameras = rig.cameras[: len(event.names)]
                yield PosedFrame(event.stamp_ns, pose, cameras, event.names, event.decode)
        if not posed:
            raise InputError(
                f"no image has a pose: the images span {_span(stamps_ns)} and the poses "
                f"{_span(self._poses.stamps_ns.tolist())}. A pose is needed at an image's stamp, "
                "or closely on both sides of it"
            )
        if posed < len(stamps_ns) / 2:
            _log.warning("only %d of %d images have a pose", posed, len(stamps_ns))

    def up(self, given_from_body: Pose) -> tuple[float, float, float]:
        """The z axis, unless the IMU samples that `frames` went past clearly say otherwise."""
        known, poses = self._poses.stamps_ns, self._poses.map_from_body @ given_from_body
        stamps_ns = np.array(self._imu_stamps_ns, np.int64)
        rows = np.searchsorted(known[:-1] + np.diff(known) // 2, stamps_ns)
        near = abs(known[rows] - stamps_ns) < _NEAR_POSE_NS
        rows, accel = rows[near], np.reshape(self._accel, (-1, 3))[near]
        if len(rows) < _LEAST_SAMPLES or rows[0] == rows[-1]:
            return Z_UP
        forces = np.einsum("nij,nj->ni", poses[rows, :3, :3], accel)
        seconds = (known - known[rows[0]]) / 1e9
        velocities = np.gradient(poses[:, :3, 3], seconds, axis=0)
        mean = (
            forces.mean(axis=0) - (velocities[rows[-1]] - velocities[rows[0]]) / seconds[rows[-1]]
        )
        length, doubt = np.linalg.norm(mean), 3 * forces.std(axis=0).max() / np.sqrt(len(rows))
        if length < np.median(np.linalg.norm(accel, axis=1)) / 2:
            _log.warning("the IMU and the poses disagree about gravity: are they the IMU's poses?")
            return Z_UP
        tilt = np.arctan2(np.hypot(*mean[:2]), mean[2])
        if tilt * length <= _LEVEL_RAD * length + doubt:
            return Z_UP
        x, y, z = (mean / length).tolist()
        _log.warning(
            f"the poses' z axis is {np.degrees(tilt):.0f} degrees from the vertical; the map "
            f"records up as ({x:.3f}, {y:.3f}, {z:.3f})"
        )
        return x, y, z


def _span(stamps_ns: list[int]) -> str:
    return f"{min(stamps_ns) / 1e9:.3f} to {max(stamps_ns) / 1e9:.3f} s" if stamps_ns else "nothing"
