"""The tracker's node: sensors in, poses out, and requests to the other stages."""

import math
import sys
import time
from collections import deque
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from geometry_msgs.msg import PoseWithCovarianceStamped
from rclpy.qos import QoSProfile
from sensor_msgs.msg import PointCloud2
from std_msgs.msg import String
from std_srvs.srv import Trigger

from gmmloc_ros.geometry.poses import invert
from gmmloc_ros.io.trajectories.pose_text import parse_pose
from gmmloc_ros.memory import release_start_up_memory
from gmmloc_ros.messages import (
    Fix,
    Frame,
    Health,
    ImuSample,
    Placement,
    Query,
    Seeds,
    Smoothed,
    State,
    Step,
)
from gmmloc_ros.nodes.common.base import ERROR, WARN, BaseNode, Peers, Problem
from gmmloc_ros.nodes.common.parameters import optional_path
from gmmloc_ros.nodes.outputs.displays import Displays
from gmmloc_ros.nodes.outputs.local_origin import LocalOrigin
from gmmloc_ros.nodes.outputs.transforms import Transforms
from gmmloc_ros.nodes.outputs.vehicle import Outputs
from gmmloc_ros.nodes.sensors.hints import Hint, read_hint
from gmmloc_ros.nodes.sensors.rig_source import Found, RigSource
from gmmloc_ros.nodes.sensors.shedding import Work
from gmmloc_ros.nodes.sensors.streams import Sensors
from gmmloc_ros.nodes.transport import topics
from gmmloc_ros.nodes.transport.channel import Channel, rig_text
from gmmloc_ros.nodes.transport.map_client import MapClient
from gmmloc_ros.threads import limit_threads
from gmmloc_ros.tracker.tracker import Tracker

if TYPE_CHECKING:
    from gmmloc_ros.nodes.outputs.journal import Journal

_UPKEEP_S = 0.2
_LATENCIES_KEPT = 1000
_SHED_QUERY_PERIOD_S = 1.0
_STATE_PROBLEMS = {
    State.INITIALIZING: [(WARN, "not localized yet")],
    State.COASTING: [(WARN, "coasting")],
    State.LOST: [(ERROR, "lost")],
}
_HEALTH_PROBLEMS = {
    Health.NONE: [(WARN, "no odometry")],
    Health.DEAD_RECKONING: [(ERROR, "the odometry is dead reckoning")],
}


class TrackerNode(BaseNode):
    def __init__(self) -> None:
        super().__init__("tracker", ("calibration", "out", "start"))
        limit_threads(self.settings.threads)
        self._config = self.settings.ros
        self._tracker: Tracker | None = None
        self._channel: Channel | None = None
        self._found: Found | None = None
        self._frame: Frame | None = None
        self._hint: Hint | None = None
        self._held_query: Query | None = None
        if self.arguments.start:
            self._hint = Hint(parse_pose(self.arguments.start))
        self._inputs = "", ""  # the map's checksum and the rig that the tracker was made for
        self._odometry_slot, self._asked_s = 0, 0.0
        self._latencies_ms: deque[float] = deque(maxlen=_LATENCIES_KEPT)
        self._transforms = Transforms(self)
        self._sensors = Sensors(self, self._on_frame, self._on_dropped, self._on_imu)
        self._rigs = RigSource(self, self._sensors, self._transforms.static)
        self._outputs, self._displays = Outputs(self, self._transforms), Displays(self)
        self._journal = self._open_journal()
        self._maps = MapClient(self, self._on_map)
        self._peers = Peers(self, ("map_server", *topics.STAGES) if self._config.use_map else ())
        self._rig_publisher = self.create_publisher(String, topics.RIG, topics.LATCHED)
        self._relocalizer = self._connect("relocalizer", Fix, Tracker.accept_fix)
        self._seeder = self._connect("seeder", Seeds, Tracker.accept_seeds)
        self._placer = self._connect(topics.SURVEYS, Placement, Tracker.accept_placement)
        keeps_smoothed = None if self._journal is None else self._on_smoothed
        self._smoother = self._connect("smoother", Smoothed, keeps_smoothed)
        self.listen(PoseWithCovarianceStamped, "/initialpose", self._on_hint, QoSProfile(depth=1))
        self.create_service(Trigger, "reset", self._on_reset)
        self.every(_UPKEEP_S, self._upkeep)
        self.counts.update({"images": 0, "stereo images": 0, "poses": 0})

    @property
    def ready(self) -> bool:
        return self._tracker is not None

    def problems(self) -> list[Problem]:
        parts = self._sensors, self._maps, self._peers, self._transforms, self._outputs
        found = self._rigs.problems + [problem for part in parts for problem in part.problems()]
        if self._tracker is not None and self._tracker.imu_disagrees:
            found.append((WARN, "the IMU disagrees with the camera: going on with vision alone"))
        if self._config.use_map:
            found += _STATE_PROBLEMS.get(self._outputs.state, [])
        return found + _HEALTH_PROBLEMS.get(self._outputs.health, [])

    def values(self) -> dict[str, Any]:
        latencies = np.percentile(self._latencies_ms or [math.nan], [50, 99]).round(1)
        return {
            "state": self._outputs.state.value,
            "odometry": self._outputs.health.value,
            "map": self._maps.source,
            "calibration": self._found.source if self._found else "",
            **self.counts,
            "shed": self._sensors.shedder.summary(),
            "dropped images": self._sensors.dropped,
            "dropped IMU samples": self._tracker.dropped_imu if self._tracker else 0,
            "jumps": self._tracker.kidnaps if self._tracker else 0,
            "latency median ms": latencies[0],
            "latency 99% ms": latencies[1],
        }

    def close(self) -> None:
        self._maps.close()
        if sys.exc_info()[0] is None:
            self._outputs.resumption.forget()
        if self._journal is not None:
            self._journal.close(None if self._tracker is None else self._tracker.refinement)

    def _open_journal(self) -> "Journal | None":
        if (folder := optional_path(self.arguments.out)) is None:
            return None
        from gmmloc_ros.nodes.outputs.journal import Journal

        return Journal(folder, self.settings, self.arguments)

    def _connect(
        self, stage: str, answer: type, accept: Callable[[Tracker, Any], Any] | None
    ) -> Any:
        """Listen to a stage's answers if they have a use, and return its requests' publisher."""
        if accept is not None:
            callback = partial(self._on_answer, answer, accept)
            self.listen(PointCloud2, topics.answers(stage), callback, topics.RELIABLE)
        return self.create_publisher(PointCloud2, topics.requests(stage), topics.RELIABLE)

    def _on_map(self) -> None:
        self._displays.origin = LocalOrigin.of(self._maps.map, self._config.map_frame)
        self._maps.warm_up(Tracker)
        self._upkeep()

    def _upkeep(self) -> None:
        self._sensors.follow()
        map = self._maps.map
        if map is not None or not self._config.use_map:
            self._found = self._rigs.find(None if map is None else map.rig) or self._found
        if self._found is not None:
            self._build(self._found)
            self._outputs.mount.place(self._rigs.body_from_base(self._found))
        if self._sensors.is_silent(self._sensors.cameras[0]):
            self._outputs.publish_health(Health.NONE)
            if self._outputs.state in (State.TRACKING, State.COASTING):
                self._outputs.publish_state(State.LOST)

    def _build(self, found: Found) -> None:
        """Start a tracker, unless the present one has this map and rig."""
        map, checksum, text = self._maps.map, self._maps.checksum, rig_text(found.rig)
        if self._inputs != (checksum, text):
            self._inputs = checksum, text
            self._rig_publisher.publish(String(data=text))
            # No answer to an earlier process may pass for one to this.
            self._tracker = Tracker(map, found.rig, self.settings, epoch=time.time_ns())
            self._tracker.warm_up()
            release_start_up_memory()
            self._channel = None if map is None else Channel(map, checksum, found.rig)
            self._held_query = None
            self._outputs.restart(checksum)
            self._outputs.publish_state(self._tracker.state)
            self.get_logger().info(f"using the calibration of {found.source}")
            self._sensors.skip_queued_images()
        assert self._tracker is not None
        self._sensors.use(found.rig, found.locates_imu, self._tracker.imu_lead_ns)

    def _on_imu(self, samples: list[ImuSample]) -> None:
        """Odometry goes out once in each period of `ros.odometry_rate_hz`, as fresh as can be.

        A tracker that has to drop images does not make up for the periods that it has missed.
        """
        assert self._tracker is not None
        slots = [int(each.stamp_ns * self._config.odometry_rate_hz // 1e9) for each in samples]
        if self._sensors.shedder.sheds(Work.IMAGES):
            slots = slots[-1:] * len(slots)
        for sample, slot, next_slot in zip(samples, slots, [*slots[1:], None], strict=True):
            self._tracker.add_imu(sample)
            if slot not in (self._odometry_slot, next_slot) and not self._config.external_odometry:
                self._odometry_slot = slot
                if (odometry := self._tracker.propagate()) is not None:
                    self._outputs.publish_odometry(odometry)

    def _on_frame(self, frame: Frame, arrived_s: float) -> None:
        assert self._tracker is not None
        if self._hint is not None:
            map_from_body = self._hint.map_from_base @ invert(self._outputs.mount.body_from_base)
            self._tracker.hint(map_from_body, self._hint.radius_m)
            self._outputs.publish_state(self._tracker.state)
            self._hint = None
        self._tracker.economize(self._sensors.shedder.sheds(Work.LANDMARKS))
        self._frame, started = frame, time.thread_time()
        self.counts.update({"images": 1, "stereo images": len(frame.images) - 1})
        self._act(self._tracker.track(frame), started, arrived_s)

    def _on_dropped(self, stamp_ns: int) -> None:
        if self._journal is not None:
            self._journal.add_dropped(stamp_ns, self._outputs.state)

    def _on_answer(
        self, kind: type, accept: Callable[[Tracker, Any], Step | None], cloud: PointCloud2
    ) -> None:
        if self._tracker is not None and self._channel is not None:
            started = time.thread_time()
            if (step := accept(self._tracker, self._channel.decode(kind, cloud))) is not None:
                self._act(step, started, None)

    def _on_smoothed(self, tracker: Tracker, smoothed: Smoothed) -> None:
        if self._journal is not None and smoothed.epoch == tracker.epoch:
            self._journal.add_smoothed(smoothed)

    def _act(self, step: Step, started: float, arrived_s: float | None) -> None:
        """The pose goes out first. It is also the odometry, unless the IMU carries that."""
        assert self._found is not None and self._frame is not None
        estimate, tracker_ms = step.estimate, 1e3 * (time.thread_time() - started)
        imu_stamp_ns = estimate.stamp_ns + self._found.rig.time_shift_ns
        if estimate.motion is not None:
            map_from_base = self._outputs.publish_pose(estimate.motion, imu_stamp_ns)
            if arrived_s is not None:
                self._latencies_ms.append(1e3 * (time.monotonic() - arrived_s))
            self._displays.add_pose(estimate.stamp_ns, map_from_base)
            self.counts["poses"] += 1
        if estimate.odometry is not None and not estimate.inertial:
            self._outputs.publish_odometry(replace(estimate.odometry, stamp_ns=imu_stamp_ns))
        self._outputs.publish_state(estimate.state)
        self._outputs.publish_health(estimate.health)
        self._request(step)
        self._displays.paused = self._sensors.shedder.sheds(Work.DISPLAYS)
        self._displays.show(estimate, self._frame.images[0], self._sensors.cameras[0].frame)
        if self._journal is not None:
            self._journal.add(estimate, tracker_ms)

    def _request(self, step: Step) -> None:
        if self._channel is None:
            return
        self._ask(self._channel, step.query or self._held_query)
        if step.survey is not None:
            self._placer.publish(self._channel.encode(step.survey))
        if step.seed_request is not None:
            self._seeder.publish(self._channel.encode(step.seed_request))
        if step.keyframe is not None and self.settings.smoother.enabled:
            self._smoother.publish(self._channel.encode(step.keyframe))

    def _ask(self, channel: Channel, query: Query | None) -> None:
        """A query is shed by holding it back. The tracker asks no other while that one is open."""
        self._held_query, now_s = query, time.monotonic()
        is_early = now_s - self._asked_s < _SHED_QUERY_PERIOD_S
        if query is not None and not (is_early and self._sensors.shedder.sheds(Work.QUERIES)):
            self._held_query, self._asked_s = None, now_s
            self._relocalizer.publish(channel.encode(query))

    def _on_hint(self, message: PoseWithCovarianceStamped) -> None:
        self._hint = read_hint(message, self._displays.origin, self._config)

    def _on_reset(self, request: Trigger.Request, response: Trigger.Response) -> Trigger.Response:
        response.success = self._tracker is not None
        response.message = "searching the whole map" if response.success else "not started yet"
        if self._tracker is not None:
            self._tracker.reset()
            self._outputs.publish_state(self._tracker.state)
        return response


NODE = TrackerNode
