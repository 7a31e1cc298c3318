"""The node that plays a recording as the sensors' drivers would."""

import time
from collections.abc import Iterator
from typing import Any

from rclpy.qos import QoSProfile
from rosgraph_msgs.msg import Clock
from sensor_msgs.msg import Image, Imu
from std_msgs.msg import String

from gmmloc_ros.errors import InputError
from gmmloc_ros.geometry.rig import Rig
from gmmloc_ros.io.recordings.open import is_bag, open_recording
from gmmloc_ros.io.recordings.recording import Recording, StoredFrame
from gmmloc_ros.messages import ImuSample
from gmmloc_ros.nodes.common.base import WARN, BaseNode, Peers, Problem
from gmmloc_ros.nodes.common.parameters import optional_path
from gmmloc_ros.nodes.sensors.pacing import Pacer
from gmmloc_ros.nodes.transport import cdr, topics
from gmmloc_ros.nodes.transport.channel import read_rig, rig_text
from gmmloc_ros.nodes.transport.conversions import image_message, ros_time
from gmmloc_ros.threads import limit_threads

_TURN_S = 0.05  # how long playing may keep the executor from its other work
_CLOCK_STEP_NS = 10_000_000
_SETTLE_S, _LINGER_S = 0.5, 1.0

Batch = list[tuple[Any, Any]]
"""Publishers, each with its message."""


class PlayerNode(BaseNode):
    """Waits for the tracker, the relocalizer and any other stage that has been started."""

    def __init__(self) -> None:
        super().__init__("player", ("recording", "calibration", "rate", "loop"))
        limit_threads(self.settings.threads)
        if (path := optional_path(self.arguments.recording)) is None:
            raise InputError("the parameter 'recording' must name a EuRoC folder or a bag")
        self._path = path
        self._recording: Recording | None = None
        self._batches: Iterator[tuple[float, Batch]] | None = None
        self._next: tuple[float, Batch] | None = None
        self._cameras: list[Any] = []
        self._imu: Any = None
        self._clock_publisher = self.create_publisher(Clock, "/clock", QoSProfile(depth=1))
        self._rig_publisher = self.create_publisher(String, topics.RECORDED_RIG, topics.LATCHED)
        self._peers = Peers(self, ("tracker", *topics.STAGES))
        may_need_the_maps_rig = self.settings.ros.use_map and not self.arguments.calibration
        if may_need_the_maps_rig and path.exists() and is_bag(path):
            self.listen(String, topics.MAP_RIG, self._on_map_rig, topics.LATCHED)
        else:
            self._open(None)
        self._map_rig: str | None = None
        self._turn = self.every(_TURN_S, self._play)
        self._turn.cancel()
        self._waiting = self.every(4 * _TURN_S, self._start_when_ready)

    @property
    def ready(self) -> bool:
        return self._batches is not None

    def problems(self) -> list[Problem]:
        return [] if self.ready else [(WARN, f"waiting for {name}") for name in self._awaited()]

    def _on_map_rig(self, message: String) -> None:
        self._map_rig = message.data

    def _open(self, fallback: Rig | None) -> None:
        calibration = optional_path(self.arguments.calibration)
        recording = open_recording(self._path, calibration, self.settings.input, fallback)
        names = topics.cameras(self.settings)[: len(recording.rig.cameras)]
        self._cameras = [self.create_publisher(Image, name, QoSProfile(depth=20)) for name in names]
        if recording.has_imu:
            self._imu = self.create_publisher(
                Imu, self.settings.ros.imu_topic, QoSProfile(depth=400)
            )
        self._rig_publisher.publish(String(data=rig_text(recording.rig)))
        self._recording = recording

    def _awaited(self) -> list[str]:
        if self._recording is None:
            return ["the map_server node"]
        here = self.get_namespace()
        started = {name for name, space in self.get_node_names_and_namespaces() if space == here}
        needed = {"tracker", "relocalizer"} if self.settings.ros.use_map else {"tracker"}
        roles = (needed | (started & set(topics.STAGES))) - self._peers.ready()
        unheard = [] if roles or self._cameras[0].get_subscription_count() else self._cameras[:1]
        return [f"the {role} node" for role in sorted(roles)] + [
            f"a subscriber to {publisher.topic_name}" for publisher in unheard
        ]

    def _start_when_ready(self) -> None:
        if self._recording is None and self._map_rig is not None:
            self._open(read_rig(self._map_rig) if self._map_rig else None)
        if self._recording is not None and not self._awaited():
            self._waiting.cancel()
            self.get_logger().info(f"playing {self._path} at rate {self.arguments.rate:g}")
            self._batches = self._timed_batches(self._recording)
            self._next = time.monotonic() + _SETTLE_S, []  # for the other topics to connect
            self._turn.reset(0.0)

    def _play(self) -> None:
        assert self._batches is not None
        end_s = time.monotonic() + _TURN_S
        while self._next is not None:
            due_s, batch = self._next
            time.sleep(max(min(due_s, end_s) - time.monotonic(), 0))
            if due_s > end_s:
                self._turn.reset(0.0)
                return
            for publisher, message in batch:
                publisher.publish(message)
            self._next = next(self._batches, None)
        self.finished = True

    def _timed_batches(self, recording: Recording) -> Iterator[tuple[float, Batch]]:
        pacer = Pacer(self.arguments.rate)
        while True:
            clock_ns = None
            for event in recording.events():
                if isinstance(event, ImuSample):
                    now_ns, batch = event.stamp_ns, [(self._imu, cdr.write_imu(event, "imu0"))]
                else:
                    now_ns, batch = (
                        event.stamp_ns + recording.rig.time_shift_ns,
                        self._images(event),
                    )
                if clock_ns is None or abs(now_ns - clock_ns) >= _CLOCK_STEP_NS:
                    clock_ns = now_ns
                    batch.insert(0, (self._clock_publisher, Clock(clock=ros_time(now_ns))))
                yield pacer.due_s(type(event), event.stamp_ns, time.monotonic()), batch
            if not self.arguments.loop:
                break
        yield time.monotonic() + _LINGER_S, []  # a publisher that has gone cannot send again

    def _images(self, stored: StoredFrame) -> Batch:
        if (frame := stored.decode()) is None:
            return []
        self.counts["images"] += 1
        return [
            (self._cameras[index], image_message(frame.stamp_ns, f"cam{index}", image))
            for index, image in enumerate(frame.images)
        ]


NODE = PlayerNode
