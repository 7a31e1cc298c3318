"""Recordings in EuRoC's folder layout."""

import logging
import os
from collections import deque
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

from gmmloc_ros.arrays import Array, Image
from gmmloc_ros.config.inputs import InputSettings
from gmmloc_ros.errors import InputError
from gmmloc_ros.io.calibrations.rigs import Calibration
from gmmloc_ros.io.recordings import frames
from gmmloc_ros.io.recordings.frames import StoredImage
from gmmloc_ros.io.recordings.images import read_image
from gmmloc_ros.io.recordings.recording import StoredFrame
from gmmloc_ros.io.text.encodings import quoted
from gmmloc_ros.io.text.stamps import read_stamps
from gmmloc_ros.io.text.tables import read_table
from gmmloc_ros.messages import ImuSample

log = logging.getLogger(__name__)

_NO_SAMPLES = np.empty(0, np.int64), np.empty((0, 6))
_GYRO = [rf"(w|g|gyro?|omega|.*angular_velocity)([._]\w+)?[._ ]?{axis}" for axis in "xyz"]
_ACCEL = [rf"(a|acc|accel|alpha|.*linear_acceleration)([._]\w+)?[._ ]?{axis}" for axis in "xyz"]


def find_sensors(path: Path) -> Path | None:
    """The folder that holds `cam0`, given that folder or its parent."""
    roots = path / "mav0", path
    return next((root for root in roots if any(root.glob("cam[0-9]/data*"))), None)


def find_truth(sensors: Path) -> Path | None:
    files = (sensors / name / "data.csv" for name in ("state_groundtruth_estimate0", "mocap0"))
    return next((file for file in files if file.is_file()), None)


class EurocRecording:
    """The `Recording` of a folder. Its names are paths from the folder that holds `mav0`."""

    def __init__(
        self, path: Path, sensors: Path, calibration: Calibration, settings: InputSettings
    ) -> None:
        self.path, self.calibration = path, calibration
        self.truth_path = find_truth(sensors)
        known = range(len(calibration.rig.cameras))
        present = [index for index in known if (sensors / f"cam{index}").is_dir()]
        first, *others = frames.choose_cameras(present, settings, path)
        images = {first: _list_images(sensors / f"cam{first}")}
        for index in others:
            try:
                images[index] = _list_images(sensors / f"cam{index}")
            except NoImagesError as error:
                log.warning("%s; going on with one camera", error)
        self.rig = frames.with_cameras(calibration.rig, list(images))
        for listed, camera in zip(images.values(), self.rig.cameras, strict=True):
            frames.check_size(listed[:: max(1, len(listed) // 5)], camera)
        self._frames = self._pair(*images.values(), tolerance_s=settings.stereo_tolerance_s)
        self.frame_count = len(self._frames)
        self._imu = _NO_SAMPLES
        imu_file = sensors / "imu0" / "data.csv"
        if imu_file.is_file() and calibration.locates_imu:
            self._imu = _read_imu(imu_file)
        elif imu_file.is_file():
            frames.warn_of_unlocated_imu(calibration.source)
        self.has_imu = len(self._imu[0]) > 0

    def events(self) -> Iterator[ImuSample | StoredFrame]:
        stamps_ns, values = self._imu
        due_ns = [frame.stamp_ns + self.rig.time_shift_ns for frame in self._frames]
        ends = np.searchsorted(stamps_ns, np.array(due_ns, np.int64)) + 1
        start = 0
        for frame, end in zip(self._frames, ends, strict=True):
            yield from _samples(stamps_ns[start:end], values[start:end])
            yield frame
            start = end
        yield from _samples(stamps_ns[start:], values[start:])

    def _pair(
        self, firsts: list[StoredImage], *others: list[StoredImage], tolerance_s: float
    ) -> list[StoredFrame]:
        seconds, tolerance_ns = deque(others[0] if others else ()), round(tolerance_s * 1e9)
        groups = ([f, *frames.take_partner(f.stamp_ns, seconds, tolerance_ns)] for f in firsts)
        stored = (frames.stored_frame(group, self.rig) for group in groups)
        return list(frames.warn_if_unpaired(stored, self.rig, self.path))


class NoImagesError(InputError):
    """A camera's folder is there, but none of its images."""


def _samples(stamps_ns: Array, values: Array) -> Iterator[ImuSample]:
    return map(ImuSample, stamps_ns.tolist(), values[:, :3].copy(), values[:, 3:].copy())


def _read_imu(path: Path) -> tuple[Array, Array]:
    """Stamps (N,) in order, and gyro and accel (N, 6). NaNs and repeats are passed on."""
    table = read_table(path, 7, "a stamp, three angular rates and three accelerations")
    if not len(table):
        log.warning("%s has no samples", path)
        return _NO_SAMPLES
    stamps_ns, _ = read_stamps(table)
    values = table.numbers(table.columns_named(*_GYRO, *_ACCEL) or range(1, 7))
    order = np.argsort(stamps_ns, kind="stable")
    return stamps_ns[order], values[order]


def _list_images(folder: Path) -> list[StoredImage]:
    """The images of a camera's index that exist, in time order."""
    index, data = folder / "data.csv", folder / "data"
    if not index.exists():
        raise NoImagesError(f"{index} does not exist")
    table = read_table(index, 1, "a stamp and a file name")
    if not len(table):
        raise NoImagesError(f"{index} lists no images")
    try:
        present = {entry.name for entry in data.iterdir()}
    except OSError as error:
        raise NoImagesError(f"cannot read {data}: {error.strerror}") from error
    by_stem = {name.rpartition(".")[0]: name for name in sorted(present)}
    (column,) = table.columns_named(r"file[ _]?(name)?|image|name") or [min(1, table.width - 1)]
    prefix = f"{'mav0/' if folder.absolute().parent.name == 'mav0' else ''}{folder.name}/data"
    images: dict[int, StoredImage] = {}
    missing = []
    rows = zip(read_stamps(table)[0].tolist(), table.texts(column), strict=True)
    for row, (stamp_ns, name) in enumerate(rows):
        name = name.replace("\\", "/")
        if name.startswith("/") or ".." in name.split("/") or name[1:3] == ":/":
            raise table.fault(row, f"the image path {quoted(name)} leaves the recording")
        name = name if name in present else by_stem.get(name, name)
        if name in present or ("/" in name and os.path.isfile(data / name)):  # noqa: PTH113
            image = StoredImage(stamp_ns, f"{prefix}/{name}", partial(_read, data, name))
            images.setdefault(stamp_ns, image)
        else:
            missing.append(name)
    if not images:
        raise NoImagesError(
            f"no image that {index} lists is in {data}, such as {quoted(missing[0])}"
        )
    if missing:
        log.warning(
            "%s lists %d images that are not there, such as %s",
            *(index, len(missing), quoted(missing[0])),
        )
    if repeats := len(table) - len(images) - len(missing):
        log.warning("%s: left out %d rows with a repeated stamp", index, repeats)
    return [images[stamp_ns] for stamp_ns in sorted(images)]


def _read(folder: Path, name: str) -> Image:
    return read_image(folder / name)
