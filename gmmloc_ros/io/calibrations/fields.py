"""Typed values out of a calibration's YAML, with messages that say where they were."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from gmmloc_ros.arrays import Array, Pose
from gmmloc_ros.errors import InputError
from gmmloc_ros.geometry.poses import invert, make_pose
from gmmloc_ros.io.text.encodings import quoted
from gmmloc_ros.io.text.xml import read_opencv_xml
from gmmloc_ros.io.text.yaml import read_yaml

_MAX_TIME_SHIFT_S = 10.0
_MAX_READOUT_S = 0.5


@dataclass(frozen=True)
class Fields:
    """A YAML mapping, and `where` it is. A name may be a path of keys and indices: `a/0/b`."""

    values: dict[Any, Any]
    where: str

    @classmethod
    def of(cls, data: Any, where: str) -> "Fields":
        if data is None:
            raise InputError(f"{where} is empty")
        if not isinstance(data, dict):
            raise InputError(f"{where} must hold 'name: value' lines")
        return cls(data, where)

    @classmethod
    def read(cls, path: Path) -> "Fields":
        read = read_opencv_xml if path.suffix.lower() == ".xml" else read_yaml
        return cls.of(read(path), str(path))

    def __contains__(self, name: str) -> bool:
        return self._get(name) is not None

    def first(self, *names: str) -> str | None:
        """The first of these names that is there."""
        return next((name for name in names if name in self), None)

    def _get(self, name: str) -> Any:
        value: Any = self.values
        for key in name.split("/"):
            if isinstance(value, list) and key.isdecimal():
                value = value[int(key)] if int(key) < len(value) else None
            else:
                value = value.get(key) if isinstance(value, dict) else None
        return value

    def fault(self, cause: str) -> InputError:
        return InputError(f"{self.where}: {cause}")

    @contextmanager
    def blamed(self) -> Iterator[None]:
        """Say of any refusal inside that it is about these fields."""
        try:
            yield
        except InputError as error:
            raise self.fault(str(error)) from error

    def section(self, name: str) -> "Fields":
        return Fields.of(self._get(name), f"{self.where}, {name}")

    def text(self, name: str, default: str | None = None) -> str:
        if name not in self and default is None:
            raise self.fault(f"'{name}' is missing")
        return str(self._get(name) if name in self else default).strip()

    def numbers(self, name: str, count: int | None = None) -> Array:
        """A number, a list, a list of rows or an OpenCV matrix, as finite numbers in a row."""
        if name not in self:
            raise self.fault(f"'{name}' is missing")
        value = self._get(name)
        try:
            numbers = np.array(value["data"] if isinstance(value, dict) else value, float).ravel()
        except (KeyError, TypeError, ValueError, OverflowError) as error:
            raise self.fault(f"'{name}' must be numbers, not {quoted(value)}") from error
        if not (np.abs(numbers) < 1e12).all():
            raise self.fault(f"'{name}' must be finite numbers, not {quoted(value)}")
        if count is not None and len(numbers) != count:
            raise self.fault(f"'{name}' must have {count} numbers, not {len(numbers)}")
        return numbers

    def number(self, name: str, default: float | None = None) -> float:
        if default is not None and name not in self:
            return default
        return float(self.numbers(name, 1)[0])

    def time_shift_ns(self, name: str, unit_s: float = 1.0) -> int:
        """A time that takes the camera's stamps to the IMU's, or zero."""
        return round(self._seconds(name, unit_s, _MAX_TIME_SHIFT_S) * 1e9)

    def readout_s(self, name: str) -> float:
        return self._seconds(name, 1.0, _MAX_READOUT_S)

    def _seconds(self, name: str, unit_s: float, limit_s: float) -> float:
        seconds = self.number(name, 0.0) * unit_s
        if abs(seconds) > limit_s:
            raise self.fault(f"'{name}' is {seconds:g}; it must be in seconds, up to {limit_s:g}")
        return seconds

    def pose(self, name: str) -> Pose:
        """A 4x4 or 3x4 rigid transform. One that was printed with few digits is made exact."""
        numbers = self.numbers(name)
        if len(numbers) not in (12, 16):
            raise self.fault(f"'{name}' must be a 4x4 matrix, not {len(numbers)} numbers")
        matrix = numbers.reshape(-1, 4)
        if len(matrix) == 4 and not np.allclose(matrix[3], [0, 0, 0, 1], atol=1e-6):
            raise self.fault(f"the last row of '{name}' must be 0 0 0 1; is it transposed?")
        left, scales, right = np.linalg.svd(matrix[:3, :3])
        if abs(scales - 1).max() > 0.01 or np.linalg.det(matrix[:3, :3]) < 0:
            raise self.fault(f"'{name}' is not a rigid transform: it scales, shears or mirrors")
        is_exact = abs(scales - 1).max() < 1e-12
        return make_pose(matrix[:3, :3] if is_exact else left @ right, matrix[:3, 3])

    def pose_either_way(self, name: str, inverse_name: str) -> Pose | None:
        """A transform that may be given, or its inverse, or both if they agree."""
        poses = [self.pose(name)] if name in self else []
        poses += [invert(self.pose(inverse_name))] if inverse_name in self else []
        if len(poses) == 2 and not np.allclose(poses[0], poses[1], atol=1e-3):
            raise self.fault(f"'{name}' is not the inverse of '{inverse_name}'; keep one of them")
        return poses[0] if poses else None
