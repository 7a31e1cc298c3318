"""A flight through a room as a recording in memory. Images are rendered when decoded."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import numpy as np

from gmmloc_ros.arrays import Array, Pose
from gmmloc_ros.geometry.rig import Rig
from gmmloc_ros.geometry.trajectory import Trajectory
from gmmloc_ros.io.recordings.recording import StoredFrame
from gmmloc_ros.mapping.posed import PosedFrame
from gmmloc_ros.messages import Frame, ImuSample
from gmmloc_ros.simulation.flight import QUERY_FLIGHT, Flight
from gmmloc_ros.simulation.room import Room
from gmmloc_ros.simulation.sensors import imu_errors, make_rig, photograph

START_NS = 1_700_000_000 * 10**9
IMU_RATE_HZ = 200


@dataclass(frozen=True, eq=False)
class SimulatedRecording:
    """Serves wherever a `Recording` does. `seed` chooses the noise and the changes of light.

    It begins `start_s` into the flight, whose own clock starts at `START_NS`.
    """

    room: Room
    flight: Flight = QUERY_FLIGHT
    rig: Rig = field(default_factory=make_rig)
    duration_s: float = 6.0
    rate_hz: float = 20.0
    seed: int = 0
    has_imu: bool = True
    start_s: float = 0.0
    path: Path = Path("simulated")
    truth_path: Path | None = None
    imu_rate_hz: int = IMU_RATE_HZ

    @property
    def frame_count(self) -> int:
        return round(self.duration_s * self.rate_hz)

    @property
    def stamps_ns(self) -> Array:
        return self._stamps_ns(np.arange(self.frame_count) / self.rate_hz)

    def events(self) -> Iterator[ImuSample | StoredFrame]:
        """In time order, each frame after the first IMU sample at or after its own time."""
        samples = self.imu_samples()
        latest_ns = 0
        for stamp_ns in self.stamps_ns.tolist():
            while latest_ns < stamp_ns + self.rig.time_shift_ns and (sample := next(samples, None)):
                latest_ns = sample.stamp_ns
                yield sample
            yield StoredFrame(stamp_ns, self._names(stamp_ns), partial(self.frame, stamp_ns))
        yield from samples

    def frame(self, stamp_ns: int) -> Frame:
        """The same images whenever it is asked, with sensor noise and slowly changing gain."""
        time_s = (stamp_ns - START_NS) / 1e9
        random = np.random.default_rng([self.seed, stamp_ns])
        gain = 1 + 0.12 * np.sin(2 * np.pi * time_s / self.flight.period_s + self.seed)
        images = photograph(self.room, self.rig, self.pose(stamp_ns), time_s, gain, random)
        return Frame(stamp_ns, images)

    def imu_samples(self) -> Iterator[ImuSample]:
        """With the rig's white noise, and biases that start off zero and walk."""
        if not self.has_imu:
            return
        stamps_ns, noise = self._imu_stamps_ns(), self.rig.imu_noise
        gyro, accel = self.flight.inertial((stamps_ns - START_NS) / 1e9)
        gyro_errors, accel_errors = imu_errors(noise, len(stamps_ns), self.imu_rate_hz, self.seed)
        gyro, accel = gyro + gyro_errors, accel + accel_errors
        yield from map(ImuSample, (stamps_ns + self.rig.time_shift_ns).tolist(), gyro, accel)

    def pose(self, stamp_ns: int) -> Pose:
        """The true map from body at a stamp of the camera's clock."""
        return self._poses(np.array([stamp_ns]))[0]

    def truth(self) -> Trajectory:
        """The true poses at the IMU's rate, on the camera's clock."""
        stamps_ns = self._imu_stamps_ns()
        return Trajectory(stamps_ns, self._poses(stamps_ns))

    def posed_frames(self) -> list[PosedFrame]:
        """Every frame with its true pose, as mapping takes them."""
        cameras = self.rig.cameras
        return [
            PosedFrame(stamp, pose, cameras, self._names(stamp), partial(self.frame, stamp))
            for stamp, pose in zip(
                self.stamps_ns.tolist(), self._poses(self.stamps_ns), strict=True
            )
        ]

    def _poses(self, stamps_ns: Array) -> Array:
        poses = self.flight.poses((stamps_ns - START_NS) / 1e9)
        poses[:, :3, 3] += self.room.origin
        return poses

    def _imu_stamps_ns(self) -> Array:
        steps = np.arange(-2, round(self.duration_s * self.imu_rate_hz) + 1)
        return self._stamps_ns(steps / self.imu_rate_hz)

    def _stamps_ns(self, times_s: Array) -> Array:
        return START_NS + np.round((self.start_s + times_s) * 1e9).astype(np.int64)

    def _names(self, stamp_ns: int) -> tuple[str, ...]:
        return tuple(f"mav0/cam{i}/data/{stamp_ns}.png" for i in range(len(self.rig.cameras)))
