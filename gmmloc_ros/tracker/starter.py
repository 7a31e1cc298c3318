"""Starting tracks, each with what the earlier ones have learnt of the rig."""

from dataclasses import replace

from gmmloc_ros.arrays import Array, Pose
from gmmloc_ros.config import Settings
from gmmloc_ros.estimation.calibration import calibrated_cameras, time_shift_ns
from gmmloc_ros.geometry.poses import levelling
from gmmloc_ros.geometry.rig import Rig
from gmmloc_ros.tracker.filter.start import Learnt, started, with_motion
from gmmloc_ros.tracker.imu_model import ImuModel
from gmmloc_ros.tracker.initializer.initializer import Initializer
from gmmloc_ros.tracker.track import Track
from gmmloc_ros.tracker.vision.capture import Capture


class Starter:
    """A track needs a scale, which a fix, a second camera or the IMU can give."""

    def __init__(self, rig: Rig, imu: ImuModel, learnt: Learnt, settings: Settings) -> None:
        self.learnt, self.tracks = learnt, 0
        self._rig, self._imu, self._initializer = rig, imu, Initializer(imu, settings.imu)

    def from_fix(self, stamp_ns: int, map_from_body: Pose, up: Array) -> Track:
        return self._track(stamp_ns, levelling(up) @ map_from_body[:3, :3], level=True)

    def unaided(self, capture: Capture) -> Track | None:
        """In stereo at once. With one camera, as soon as the initializer can tell the motion."""
        stamp_ns, shift_ns = capture.stamp_ns, time_shift_ns(self._rig, self.learnt.calibration)
        up = self._imu.felt_up(stamp_ns + shift_ns)
        if len(capture.pyramids) > 1:
            image_up = -self._rig.cameras[0].body_from_camera[:3, 1]
            return self._track(stamp_ns, levelling(image_up if up is None else up), up is not None)
        if up is None:
            return None
        camera = calibrated_cameras(self._rig, self.learnt.calibration)[0]
        if (start := self._initializer.add(capture, camera, shift_ns)) is None:
            return None
        track = self._track(stamp_ns, start.attitude, level=True)
        return replace(
            track, state=with_motion(track.state, start.velocity, start.bias, start.covariance)
        )

    def _track(self, stamp_ns: int, attitude: Array, level: bool) -> Track:
        self._initializer.clear()
        self.tracks += 1
        shift_ns = time_shift_ns(self._rig, self.learnt.calibration)
        state = started(stamp_ns + shift_ns, attitude, self.learnt)
        return Track(state, self.tracks, level, stamp_ns, seen_ns=stamp_ns)
