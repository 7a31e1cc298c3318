"""Decompression that stops at a limit, whatever size the data claims."""

import bz2
import shutil
import sys
from functools import partial
from pathlib import Path
from typing import Any

import lz4.frame
from rosbags.rosbag1 import reader as rosbag1
from rosbags.rosbag2 import storage_mcap

from gmmloc_ros.errors import InputError
from gmmloc_ros.io.limits import MAX_CHUNK_BYTES, MAX_UNPACKED_RATIO
from gmmloc_ros.io.text.encodings import open_binary

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

ZSTD_MAGIC = b"\x28\xb5\x2f\xfd"

_DECOMPRESSORS: dict[str, Any] = {
    "bz2": bz2.BZ2Decompressor,
    "lz4": lz4.frame.LZ4FrameDecompressor,
    "zstd": zstd.ZstdDecompressor,
}
_BLOCK_BYTES = 2**22
_SPARE_DISK_BYTES = 2**26


class UnpackingLimitError(InputError):
    """Compressed data holds more than is allowed."""


def limit_rosbags() -> None:
    """`rosbags` unpacks a chunk whole, and only its tables of functions can change that."""
    for name in ("bz2", "lz4"):
        rosbag1.decompressors[name] = partial(unpack, name)
    for name in ("lz4", "zstd"):
        storage_mcap.DECOMPRESSORS[name] = partial(_unpack_mcap, name)


def unpack(compression: str, data: bytes) -> bytes:
    """A chunk or a message, of one compressed frame or several."""
    blocks, size = [], 0
    while data:
        decompressor = _DECOMPRESSORS[compression]()
        while not decompressor.eof:
            blocks.append(decompressor.decompress(data, max_length=_BLOCK_BYTES))
            if not (blocks[-1] or data or decompressor.eof):
                raise EOFError("a compressed chunk is cut off")
            data = b""
            size += len(blocks[-1])
            if size > MAX_CHUNK_BYTES:
                blocks.clear()  # the error's traceback would keep them
                raise UnpackingLimitError(
                    f"a compressed chunk is over the limit of {MAX_CHUNK_BYTES >> 20} MiB"
                )
        data = decompressor.unused_data
    return b"".join(blocks)


def unpack_file(source: Path, target: Path) -> None:
    """Unpack a zstd file as far as it is whole, and never fill the disk."""
    free = shutil.disk_usage(target.parent).free - _SPARE_DISK_BYTES
    with open_binary(source) as packed, zstd.open(packed) as stream, target.open("wb") as out:
        limit = _BLOCK_BYTES + MAX_UNPACKED_RATIO * source.stat().st_size
        try:
            while block := stream.read1(_BLOCK_BYTES):
                if out.tell() + len(block) > limit:
                    raise UnpackingLimitError(
                        f"{source} is over the limit of {MAX_UNPACKED_RATIO} times its own size"
                    )
                if out.tell() + len(block) > free:
                    raise UnpackingLimitError(
                        f"{target.parent} has no room for {source}; set TMPDIR to a larger disk"
                    )
                out.write(block)
        except (EOFError, zstd.ZstdError):
            return  # what is there is read like any bag that is cut off


def _unpack_mcap(compression: str, data: bytes, _size: int) -> bytes:
    return unpack(compression, data)
