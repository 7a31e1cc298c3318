"""Keeping `odom` where it was when a tracker is restarted, whose own begins at the vehicle."""

import json
import math
import os
import tempfile
import time
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from gmmloc_ros.arrays import Pose
from gmmloc_ros.geometry.poses import exp_rotation, invert, make_pose
from gmmloc_ros.messages import Odometry
from gmmloc_ros.nodes.transport.validation import is_rigid

_FRESH_S = 120.0
_NO_SHIFT = np.eye(4)
_NOTE_BYTES = 2048  # within one page, so that a crash cannot split a write
_SAVE_PERIOD_NS, _PATIENCE_NS = 200_000_000, 2_000_000_000


@dataclass(frozen=True)
class _Place:
    """Where the vehicle last was in odom, and where odom is in the map `checksum`, if known."""

    odom_from_body: Pose
    map_from_odom: Pose | None
    checksum: str


def note_path(namespace: str) -> Path:
    """The same for each tracker that one launch, or one shell, starts in this namespace."""
    folder = os.environ.get("XDG_RUNTIME_DIR") or tempfile.gettempdir()
    domain = os.environ.get("ROS_DOMAIN_ID", "0")
    return Path(folder, f"gmmloc-odom-{os.getppid()}-{domain}{namespace.replace('/', '-')}.json")


class Resumption:
    """Moves a new tracker's odometry into the last one's frame, which a crash leaves in a file.

    It waits a while for a fix, since only the map shows how far the vehicle flew meanwhile.
    Without one it goes on from the last pose.
    """

    def __init__(self, path: Path) -> None:
        self._note, self._place = _Note(path), _read(path)
        self._shift: Pose | None = None
        self._checksum, self._resets, self._saved_ns = "", 0, 0
        self._first_ns: int | None = None

    def restart(self, map_checksum: str) -> None:
        """What follows comes from a new tracker."""
        self._checksum, self._shift, self._first_ns, self._resets = map_checksum, None, None, 0
        if self._place is not None and self._place.checksum != map_checksum:
            self._place = replace(self._place, map_from_odom=None)

    def continued(self, odometry: Odometry) -> Odometry | None:
        """None while it waits."""
        if odometry.resets != self._resets:  # time ran back, so there is nothing to continue
            self._shift, self._place, self._resets = None, None, odometry.resets
        if self._shift is None:
            self._shift = self._find_shift(odometry)
        if self._shift is None:
            return None
        moved = odometry if self._shift is _NO_SHIFT else _moved(odometry, self._shift)
        tie = moved.map_from_odom
        if tie is None and self._place is not None:
            tie = self._place.map_from_odom
        self._place = _Place(moved.odom_from_body, tie, self._checksum)
        if abs(odometry.stamp_ns - self._saved_ns) >= _SAVE_PERIOD_NS:
            self._saved_ns = odometry.stamp_ns
            self._note.write(self._place)
        return moved

    def forget(self) -> None:
        """After an orderly end, the next tracker starts afresh."""
        self._note.remove()

    def _find_shift(self, odometry: Odometry) -> Pose | None:
        place, pose = self._place, odometry.odom_from_body
        if place is None:
            return _NO_SHIFT
        if place.map_from_odom is not None and odometry.map_from_odom is not None:
            return _level_shift(invert(place.map_from_odom) @ odometry.map_from_odom @ pose, pose)
        self._first_ns = self._first_ns or odometry.stamp_ns
        if place.map_from_odom is not None and odometry.stamp_ns - self._first_ns < _PATIENCE_NS:
            return None
        return _level_shift(place.odom_from_body, pose)


def _level_shift(wanted: Pose, pose: Pose) -> Pose:
    error = wanted[:3, :3] @ pose[:3, :3].T
    heading = math.atan2(error[1, 0] - error[0, 1], error[0, 0] + error[1, 1])
    turn = exp_rotation(np.array([0.0, 0.0, heading]))
    return make_pose(turn, wanted[:3, 3] - turn @ pose[:3, 3])


def _moved(odometry: Odometry, shift: Pose) -> Odometry:
    turn, tie = shift[:3, :3], odometry.map_from_odom
    return replace(
        odometry,
        odom_from_body=shift @ odometry.odom_from_body,
        velocity=turn @ odometry.velocity,
        velocity_covariance=turn @ odometry.velocity_covariance @ turn.T,
        map_from_odom=None if tie is None else tie @ invert(shift),
    )


def _read(path: Path) -> _Place | None:
    try:
        status, fields = path.stat(), json.loads(path.read_text())
        poses = [np.array(pose, float).reshape(4, 4) for pose in fields["poses"]]
        place = _Place(poses[0], poses[1] if len(poses) > 1 else None, fields["map"])
    except (OSError, LookupError, TypeError, ValueError):
        return None
    is_ours = status.st_uid == os.getuid() and abs(time.time() - status.st_mtime) < _FRESH_S
    return place if is_ours and all(map(is_rigid, poses)) else None


class _Note:
    """Overwritten in place, since replacing a file waits for the disk. No failure is raised."""

    def __init__(self, path: Path) -> None:
        self._path, self._is_ours = path, False

    def write(self, place: _Place) -> None:
        known = [each for each in (place.odom_from_body, place.map_from_odom) if each is not None]
        fields = {"poses": [pose.tolist() for pose in known], "map": place.checksum}
        content = json.dumps(fields).ljust(_NOTE_BYTES).encode()
        try:
            (self._overwrite if self._is_ours else self._create)(content)
            self._is_ours = True
        except OSError:
            self._is_ours = False

    def remove(self) -> None:
        with suppress(OSError):
            self._path.unlink()

    def _create(self, content: bytes) -> None:
        """By replacing, so that nothing that another user has left at the path is written to."""
        descriptor, draft = tempfile.mkstemp(dir=self._path.parent)
        try:
            with os.fdopen(descriptor, "wb") as file:
                file.write(content)
            Path(draft).replace(self._path)
        finally:
            Path(draft).unlink(missing_ok=True)

    def _overwrite(self, content: bytes) -> None:
        descriptor = os.open(self._path, os.O_WRONLY | os.O_NOFOLLOW)
        try:
            os.write(descriptor, content)
        finally:
            os.close(descriptor)
