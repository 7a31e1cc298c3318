"""Recordings whose images can all be listed beforehand: folders and videos."""

import logging
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from functools import cache
from pathlib import Path

import numpy as np

from gmmloc_ros.arrays import Array
from gmmloc_ros.config.inputs import InputSettings
from gmmloc_ros.io.calibrations.calibration import Calibration
from gmmloc_ros.io.recordings import frames
from gmmloc_ros.io.recordings.frames import StoredImage
from gmmloc_ros.io.recordings.indexes import NoImagesError
from gmmloc_ros.io.recordings.recording import StoredFrame
from gmmloc_ros.io.text.columns import ACCEL, GYRO, Header, listed
from gmmloc_ros.io.text.stamps import read_stamps
from gmmloc_ros.io.text.tables import read_table
from gmmloc_ros.messages import ImuSample

log = logging.getLogger(__name__)

Lister = Callable[[], list[StoredImage]]

_EUROC_IMU = ("t", "wx", "wy", "wz", "ax", "ay", "az")


class FolderRecording:
    """The `Recording` of the images that `cameras` list, by camera index, and of an IMU's table.

    `imu_layout` says which columns of that table were taken.
    """

    def __init__(
        self,
        path: Path,
        cameras: Mapping[int, Lister],
        calibration: Calibration,
        settings: InputSettings,
        imu_file: Path | None = None,
    ) -> None:
        self.path, self.calibration = path, calibration
        self.truth_path: Path | None = None
        images = self._list(cameras, settings)
        self.rig = frames.with_cameras(calibration.rig, list(images))
        for stored, camera in zip(images.values(), self.rig.cameras, strict=True):
            frames.check_size(stored[:: max(1, len(stored) // 5)], camera)
        self._frames = self._pair(*images.values(), tolerance_s=settings.stereo_tolerance_s)
        self.frame_count = len(self._frames)
        self._imu_stamps_ns: Array = np.empty(0, np.int64)
        self._imu: Array = np.empty((0, 6))
        self.imu_layout = ""
        if imu_file and calibration.locates_imu:
            self._read_imu(imu_file)
        elif imu_file:
            frames.warn_of_unlocated_imu(calibration.source)
        self.has_imu = len(self._imu) > 0

    def events(self) -> Iterator[ImuSample | StoredFrame]:
        stamps_ns, values = self._imu_stamps_ns, self._imu
        due_ns = [frame.stamp_ns + self.rig.time_shift_ns for frame in self._frames]
        ends = np.searchsorted(stamps_ns, np.array(due_ns, np.int64)) + 1
        start = 0
        for frame, end in zip(self._frames, ends, strict=True):
            yield from _samples(stamps_ns[start:end], values[start:end])
            yield frame
            start = end
        yield from _samples(stamps_ns[start:], values[start:])

    def _list(
        self, cameras: Mapping[int, Lister], settings: InputSettings
    ) -> dict[int, list[StoredImage]]:
        """The images of the one or two cameras to use, the first one's first."""
        rig = self.calibration.rig
        listers = {i: cache(lister) for i, lister in cameras.items()}
        if list(listers) == [0] and frames.is_side_by_side(listers[0](), rig):
            sides = frames.choose_cameras([0, 1], settings, self.path)
            return {side: [frames.half(image, side) for image in listers[0]()] for side in sides}
        present = [index for index in listers if index < len(rig.cameras)]
        first, *others = frames.choose_cameras(present, settings, self.path)
        images = {first: listers[first]()}
        for index in others:
            try:
                images[index] = listers[index]()
            except NoImagesError as error:
                log.warning("%s; going on with one camera", error)
        return images

    def _pair(
        self, firsts: list[StoredImage], *others: list[StoredImage], tolerance_s: float
    ) -> list[StoredFrame]:
        seconds = deque(others[0] if others else ())
        tolerance_ns = round(tolerance_s * 1e9)
        groups = ([f, *frames.take_partner(f.stamp_ns, seconds, tolerance_ns)] for f in firsts)
        stored = (frames.stored_frame(group, self.rig) for group in groups)
        return list(frames.warn_if_unpaired(stored, self.rig, self.path))

    def _read_imu(self, path: Path) -> None:
        """Sorted by stamp. NaNs and repeats are passed on."""
        table = read_table(path, 7, "a stamp, three angular rates and three accelerations")
        if not len(table):
            log.warning("%s has no samples", path)
            return
        header = Header(table) or Header(table, _EUROC_IMU)
        gyro, accel = header.vector(GYRO), header.vector(ACCEL)
        for missing, columns in (
            ("gyroscope", gyro),
            ("accelerometer", accel),
            ("stamp", header.stamp()),
        ):
            if not columns:
                raise header.refusal(missing, f"name them {' '.join(_EUROC_IMU)}, in their order")
        stamps_ns, _ = read_stamps(table, header)
        values = np.hstack([header.values(gyro, GYRO, table), header.values(accel, ACCEL, table)])
        order = np.argsort(stamps_ns, kind="stable")
        self._imu_stamps_ns, self._imu = stamps_ns[order], values[order]
        self.imu_layout = (
            f"stamp from {listed(header.stamp())}; gyroscope from {listed(gyro)}; "
            f"accelerometer from {listed(accel)}"
        )


def _samples(stamps_ns: Array, values: Array) -> Iterator[ImuSample]:
    return map(ImuSample, stamps_ns.tolist(), values[:, :3].copy(), values[:, 3:].copy())
