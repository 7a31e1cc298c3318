"""The stages in one process as the simulated vehicle's navigator, where there is no ROS."""

from gmmloc_ros.config import Settings
from gmmloc_ros.geometry.rig import Rig
from gmmloc_ros.maps.hybrid import Map
from gmmloc_ros.messages import Frame, ImuSample, State
from gmmloc_ros.pipeline import Pipeline
from gmmloc_ros.simulation.quadrotor import Feedback

_PERIOD_NS = 15_000_000  # about the nodes' 60 Hz


class PipelineNavigator(Pipeline):
    def __init__(self, map: Map | None, rig: Rig, settings: Settings) -> None:
        super().__init__(map, rig, settings)
        self._body_from_base = rig.body_from_base
        self._feedback: Feedback | None = None

    def add_imu(self, sample: ImuSample) -> None:
        super().add_imu(sample)
        is_due = self._feedback is None or sample.stamp_ns - self._feedback.stamp_ns >= _PERIOD_NS
        if is_due and (odometry := self.tracker.propagate()) is not None:
            pose = odometry.odom_from_body @ self._body_from_base
            self._feedback = Feedback(odometry.stamp_ns, pose, odometry.velocity @ pose[:3, :3])

    def add_frame(self, frame: Frame) -> None:
        self.process(frame)

    def feedback(self) -> Feedback | None:
        return self._feedback

    def has_map_pose(self) -> bool:
        return self.tracker.state is State.TRACKING

    def kill_relocalizer_and_smoother(self) -> None:
        self._relocalizer = self._smoother = None
