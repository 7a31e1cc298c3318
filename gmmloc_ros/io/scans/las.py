"""The points of a LAS or LAZ file."""

import struct
from pathlib import Path

import laspy
import numpy as np

from gmmloc_ros.arrays import Array
from gmmloc_ros.errors import InputError
from gmmloc_ros.io.limits import check_point_count
from gmmloc_ros.io.scans.las_units import metres_per_unit
from gmmloc_ros.io.text.encodings import open_binary, quoted

_BLOCK_BYTES = 2**25
_RECORD_HEADER_BYTES = 54


def read_las(path: Path) -> Array:
    """The x, y and z (N, 3) in metres, a block at a time, whatever the header claims."""
    with open_binary(path) as stream:
        points_start, records = struct.unpack("<96xII", stream.read(104).ljust(104, b"\xff"))
        if not records * _RECORD_HEADER_BYTES <= points_start <= path.stat().st_size:
            raise InputError(f"{path} is cut off, or its LAS header is damaged")
        stream.seek(0)
        try:
            backend = laspy.LazBackend.Lazrs  # one thread
            reader = laspy.open(stream, closefd=False, read_evlrs=False, laz_backend=backend)
            count = reader.header.point_count
            check_point_count(count, path)
            chunks = reader.chunk_iterator(_BLOCK_BYTES // reader.header.point_format.size)
            blocks = [np.column_stack([chunk.x, chunk.y, chunk.z]) for chunk in chunks]
            factors = metres_per_unit(reader.header, stream, path)
        except InputError:
            raise
        except Exception as error:  # laspy and its decompressor share no base class
            raise InputError(f"{path} is cut off or damaged: {quoted(error)}") from error
    points = np.concatenate([np.empty((0, 3)), *blocks])
    if len(points) < count:
        raise InputError(f"{path} is cut off: it has {len(points)} of {count} points")
    points *= factors
    return points
