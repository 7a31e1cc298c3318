"""The cameras and the IMU: their messages in, frames and samples out, and what is amiss."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

from sensor_msgs.msg import Image, Imu

from gmmloc_ros.errors import InputError
from gmmloc_ros.geometry.rig import Rig
from gmmloc_ros.io.recordings.imu_pairing import ImuPairer
from gmmloc_ros.messages import Frame, ImuSample
from gmmloc_ros.nodes.common.base import ERROR, WARN, BaseNode, Problem
from gmmloc_ros.nodes.sensors.inbox import Arrival, Inbox
from gmmloc_ros.nodes.sensors.shedding import Shedder, Work
from gmmloc_ros.nodes.sensors.subscription import ACCEL_SUFFIX, GYRO_SUFFIX, Input
from gmmloc_ros.nodes.transport import topics

_IMAGE_DEPTH, _IMU_DEPTH = 30, 2000
_UNPAIRED_FRAMES = 20


class Sensors:
    """Frames flow once `rig` is set. `on_frame` also gets the time at which the image arrived."""

    def __init__(
        self,
        node: BaseNode,
        on_frame: Callable[[Frame, float], None],
        on_dropped: Callable[[int], None],
        on_imu: Callable[[list[ImuSample]], None],
    ) -> None:
        self.rig: Rig | None = None
        self.uses_imu, self.shedder = False, Shedder()
        self._node, self._config = node, node.settings.ros
        self._on_frame, self._on_dropped, self._on_samples = on_frame, on_dropped, on_imu
        self._inbox = Inbox(node.settings)
        self.imu = Input(node, self._config.imu_topic, Imu, _IMU_DEPTH, None)
        self._accel: Input | None = None
        self._pairer = ImuPairer()
        self.cameras = [
            Input(node, topic, Image, _IMAGE_DEPTH, partial(self._on_image, index))
            for index, topic in enumerate(topics.cameras(node.settings))
        ]
        self._unpaired = 0
        self._turn = node.every(1.0, self._work)  # `_work` sets each turn
        self._turn.cancel()
        self._imu_turn = node.every(1 / self._config.odometry_rate_hz, self._read_imu)

    @property
    def dropped(self) -> int:
        return self._inbox.dropped

    def use(self, rig: Rig, uses_imu: bool, imu_lead_ns: int) -> None:
        """An image waits until the IMU is `imu_lead_ns` past its stamp."""
        if self.rig is None:  # a player only starts now
            for source in (self.imu, *self.cameras):
                source.heard_s = time.monotonic() if source.latest is None else source.heard_s
        self.rig, self.uses_imu = rig, uses_imu
        self._inbox.time_shift_ns = imu_lead_ns

    def skip_queued_images(self) -> None:
        """Those that came while the tracker was starting would pass for an overload."""
        for camera in self.cameras:
            camera.take()

    def follow(self) -> None:
        for camera in self.cameras:
            camera.follow()
        if self._node.settings.imu.enabled:
            self.imu.follow()
            self._follow_accelerometer()

    def _follow_accelerometer(self) -> None:
        """It has a topic of its own when the IMU's is a gyroscope's."""
        is_split = self.imu.topic.endswith(GYRO_SUFFIX)
        if is_split and self._accel is None:
            topic = self.imu.topic.removesuffix(GYRO_SUFFIX) + ACCEL_SUFFIX
            self._accel = Input(self._node, topic, Imu, _IMU_DEPTH, None)
        if self._accel is not None and not is_split:
            self._accel.close()
            self._accel = None
        if self._accel is not None:
            self._accel.follow()

    def is_silent(self, source: Input) -> bool:
        return time.monotonic() - source.heard_s > self._config.silence_s

    def problems(self) -> list[Problem]:
        first = self.cameras[0]
        others = self.cameras[1 : 1 if self.rig is None else len(self.rig.cameras)]
        found = [(ERROR, f"no images on {first.name}")] if self.is_silent(first) else []
        for camera in others:
            if self.is_silent(camera):
                found.append((WARN, f"no images on {camera.name}: going on in mono"))
            elif self._unpaired >= _UNPAIRED_FRAMES:
                tolerance = "input.stereo_tolerance_s"
                found.append((WARN, f"stamps on {camera.name} are not within {tolerance}: mono"))
        for imu in (self.imu, self._accel) if self._node.settings.imu.enabled else ():
            if imu is not None and self.is_silent(imu):
                found.append((WARN, f"no IMU samples on {imu.topic}: going on with vision alone"))
        if shed := self.shedder.summary():
            found.append((WARN, f"overloaded, so work is shed: {shed}"))
        return found + [
            (ERROR, f"{first.name} and {other.name} are stamped by different clocks")
            for other in (self.imu, *others)
            if self._is_on_another_clock(other)
        ]

    def _is_on_another_clock(self, other: Input) -> bool:
        """Only messages that came at about the same time say anything about that."""
        first, limit_s = self.cameras[0], self._config.max_clock_offset_s
        if first.latest is None or other.latest is None:
            return False
        shift_ns = self._inbox.time_shift_ns if other is self.imu else 0
        stamps = [each.latest.header.stamp_ns for each in (first, other)]
        together = abs(first.heard_s - other.heard_s) < limit_s / 4
        return together and abs(stamps[0] + shift_ns - stamps[1]) > limit_s * 1e9

    def _on_image(self, camera: int, message: Any) -> None:
        if self.rig is None or camera >= len(self.rig.cameras):
            return
        if stamp_ns := message.header.stamp_ns:
            self._inbox.add_image(camera, Arrival(stamp_ns, time.monotonic(), message))
            self._turn.reset(0.0)
        else:
            self._node.refuse(self.cameras[camera].name, InputError("its header has no stamp"))

    def _read_imu(self) -> None:
        """Samples are read in batches: waking for each would cost as much as tracking."""
        messages = self.imu.take()
        accelerations = [] if self._accel is None else self._accel.take()
        if not self.uses_imu:
            return
        samples = []
        for header, _, accel in accelerations:
            samples += self._pairer.add_accel(header.stamp_ns, accel)
        for header, gyro, accel in messages:
            if self._accel is None:
                samples.append(ImuSample(header.stamp_ns, gyro, accel))
            else:
                samples += self._pairer.add_gyro(header.stamp_ns, gyro)
        if samples:
            self._on_samples(samples)
            self._inbox.add_imu(Arrival(samples[-1].stamp_ns, self.imu.heard_s, None))

    def _work(self) -> None:
        """Track one frame. The executor has just taken every image that was queued in DDS.

        Only so is it known how far behind the tracker is, and whether the IMU really is late.
        """
        self._read_imu()
        self._imu_turn.reset()
        now_s = time.monotonic()
        if self._config.shed and (due := self._inbox.due(now_s)):
            self.shedder.note(due > 1, now_s)
            if due > self._config.backlog:
                self.shedder.note_overflow(now_s)
        may_drop = not self._config.shed or self.shedder.sheds(Work.IMAGES)
        arrivals, dropped = self._inbox.take(now_s, may_drop)
        for stamp_ns in dropped:
            self._on_dropped(stamp_ns)
        if arrivals:
            self._deliver(arrivals)
        if not self._inbox:
            self._turn.cancel()
        else:
            self._turn.reset(0.0 if arrivals else self._inbox.expected_wait_s(now_s))

    def _deliver(self, arrivals: list[Arrival]) -> None:
        images = []
        cameras = () if self.rig is None else self.rig.cameras
        cameras = cameras[:1] if self.shedder.sheds(Work.SECOND_CAMERA) else cameras
        for arrival, source, camera in zip(arrivals, self.cameras, cameras, strict=False):
            try:
                image = arrival.message.decode()
                camera.check_size(image)
            except InputError as error:
                self._node.refuse(source.name, error)
                break
            images.append(image)
        self._unpaired = 0 if len(arrivals) > 1 else self._unpaired + 1
        if images:
            self._on_frame(Frame(arrivals[0].stamp_ns, tuple(images)), arrivals[0].time_s)
