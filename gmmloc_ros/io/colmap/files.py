"""Opening a COLMAP model. Its own reader takes a cut-off binary file for whole, so we check."""

import mmap
import re
import struct
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from gmmloc_ros.errors import InputError
from gmmloc_ros.io.text.encodings import open_binary, open_text, plain
from gmmloc_ros.libraries import require_colmap

_REQUIRED = ("cameras", "images", "points3D")
_POSE_BYTES = 56


@contextmanager
def quiet_colmap() -> Iterator[None]:
    """COLMAP logs straight to the terminal; its failures reach us as exceptions or results."""
    import pycolmap

    level = pycolmap.logging.minloglevel
    pycolmap.logging.minloglevel = int(pycolmap.logging.FATAL)
    try:
        yield
    finally:
        pycolmap.logging.minloglevel = level


def load_model(folder: Path) -> Any:
    """The `pycolmap.Reconstruction` in this folder, or in its `0` or `sparse/0`."""
    require_colmap("reading a COLMAP model")
    import pycolmap

    folder, suffix = _find(folder)
    paths = [path for name in _RECORDS if (path := folder / f"{name}{suffix}").is_file()]
    model = pycolmap.Reconstruction()
    try:
        with quiet_colmap(), tempfile.TemporaryDirectory() as scratch:
            if suffix == ".bin":
                for path in paths:
                    _check_length(path)
                model.read_binary(folder)
            else:
                for path in paths:
                    _copy_plain(path, Path(scratch) / path.name)
                model.read_text(scratch)
    except (ValueError, IndexError, RuntimeError) as error:
        cause = re.sub(r"^\[.*?\] ", "", str(error)).partition("\n")[0].strip()
        raise InputError(f"the COLMAP model in {folder} is damaged: {cause}") from error
    return model


def _find(folder: Path) -> tuple[Path, str]:
    for place in (folder, folder / "0", folder / "sparse", folder / "sparse/0"):
        for suffix in (".bin", ".txt"):
            if all((place / f"{name}{suffix}").is_file() for name in _REQUIRED):
                return place, suffix
    raise InputError(
        f"{folder} holds no COLMAP model: that is cameras, images and points3D, all .bin or .txt"
    )


def _copy_plain(source: Path, target: Path) -> None:
    """As COLMAP would have written it, whichever editor saved it since."""
    with open_text(source) as lines, target.open("w", encoding="utf-8", errors="replace") as out:
        out.writelines(" ".join(plain(line).split()) + "\n" for line in lines)


class _Cursor:
    def __init__(self, data: mmap.mmap) -> None:
        self.data, self.at = data, 0

    def read(self, code: str, skip: int = 0) -> int:
        """One number, after so many bytes."""
        (value,) = struct.unpack_from(f"<{code}", self.data, self.at + skip)
        self.at += skip + struct.calcsize(f"<{code}")
        return value

    def skip(self, count: int) -> None:
        self.at += count


def _check_length(path: Path) -> None:
    """Walk the records, whose counts must add up to the file's length."""
    with open_binary(path) as stream:
        try:
            with mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ) as data:
                cursor = _Cursor(data)
                for _ in range(cursor.read("Q")):
                    _RECORDS[path.stem](cursor)
                if cursor.at <= len(data):
                    return
        except (struct.error, ValueError, OverflowError):
            pass
    raise InputError(f"{path} is cut off or damaged")


def _camera(cursor: _Cursor) -> None:
    import pycolmap

    model = pycolmap.CameraModelId(cursor.read("i", skip=4))
    cursor.skip(16 + 8 * len(pycolmap.Camera.create_from_model_id(1, model, 1.0, 1, 1).params))


def _image(cursor: _Cursor) -> None:
    name_end = cursor.data.find(b"\0", cursor.at + 8 + _POSE_BYTES)
    cursor.at = name_end + 1 if name_end >= 0 else len(cursor.data)
    cursor.skip(24 * cursor.read("Q"))


def _point(cursor: _Cursor) -> None:
    cursor.skip(8 * cursor.read("Q", skip=43))


def _rig(cursor: _Cursor) -> None:
    sensors = cursor.read("I", skip=4)
    cursor.skip(8 if sensors else 0)
    for _ in range(sensors - 1):
        cursor.skip(_POSE_BYTES if cursor.read("B", skip=8) else 0)


def _frame(cursor: _Cursor) -> None:
    cursor.skip(16 * cursor.read("I", skip=8 + _POSE_BYTES))


_RECORDS: dict[str, Callable[[_Cursor], None]] = {
    "cameras": _camera,
    "images": _image,
    "points3D": _point,
    "rigs": _rig,
    "frames": _frame,
}
