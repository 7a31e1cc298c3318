"""Arrays kept on disk while a map is built, so that memory does not grow with its images."""

import os
import tempfile
import threading
import weakref
from dataclasses import dataclass

import numpy as np

from gmmloc_ros.arrays import Array
from gmmloc_ros.errors import OutputError


class Spool:
    """A temporary file with no name, which goes with the last array in it. Threads may share it."""

    def __init__(self) -> None:
        self.file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
        weakref.finalize(self, self.file.close)
        self._lock = threading.Lock()

    def put(self, array: Array) -> "Spooled":
        remaining = memoryview(array.tobytes())
        with self._lock:
            offset = self.file.tell()
            try:
                while remaining:
                    remaining = remaining[self.file.write(remaining) :]
            except OSError as error:
                raise OutputError(
                    f"cannot keep the keyframes in {tempfile.gettempdir()}: {error.strerror}; "
                    "set TMPDIR to a folder with more room"
                ) from error
        return Spooled(self, offset, array.shape, array.dtype)


@dataclass(frozen=True)
class Spooled:
    spool: Spool
    offset: int
    shape: tuple[int, ...]
    dtype: np.dtype

    def load(self) -> Array:
        array = np.empty(self.shape, self.dtype)
        os.preadv(self.spool.file.fileno(), [array.reshape(-1).view(np.uint8).data], self.offset)
        return array
