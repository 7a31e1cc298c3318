"""A quick way through the PNG files that cameras record: 8-bit grey, and not interlaced.

OpenCV takes three times as long, which is about what tracking the image takes.
"""

import struct
from typing import Any

import numpy as np
from isal.igzip_lib import DECOMP_ZLIB, IgzipDecompressor, IsalError
from isal.isal_zlib import crc32

from gmmloc_ros.arrays import Array, Image, compiled, inlined, read_only

_SIGNATURE = b"\x89PNG\r\n\x1a\n"
_START = _SIGNATURE + b"\0\0\0\rIHDR"
_PLAIN_GREY = bytes([8, 0, 0, 0, 0])  # depth, colour type, compression, filtering, interlacing
_NONE, _SUB, _UP, _AVERAGE, _PAETH = range(5)


def decode_grey_png(content: bytes, width: int, height: int) -> Image | None:
    """None for any other kind of file, and for one with a flaw. The size is the header's."""
    if not content.startswith(_START) or content[24:29] != _PLAIN_GREY:
        return None
    if (stream := _image_data(memoryview(content))) is None:
        return None
    inflater, size = IgzipDecompressor(DECOMP_ZLIB), height * (width + 1)
    try:
        filtered = inflater.decompress(stream, size + 1)
    except IsalError:  # type: ignore[misc]
        return None
    if len(filtered) != size or not inflater.eof:
        return None
    rows, image = np.frombuffer(filtered, np.uint8), np.empty((height, width), np.uint8)
    return image if _unfilter(rows.reshape(height, width + 1), image) else None


def warm_up_png() -> None:
    """Load the compiled code."""
    _unfilter(read_only(np.zeros((2, 3), np.uint8)), np.empty((2, 2), np.uint8))


def _image_data(content: memoryview) -> bytes | None:
    """The IDAT chunks joined, if every chunk up to the last is whole."""
    parts: list[memoryview] = []
    at = len(_SIGNATURE)
    while at + 12 <= len(content):
        length, kind = struct.unpack_from(">I4s", content, at)
        end = at + 8 + length
        if crc32(content[at + 4 : end]).to_bytes(4, "big") != content[end : end + 4]:
            return None
        if kind == b"IEND":
            return b"".join(parts)
        if kind == b"IDAT":
            parts.append(content[at + 8 : end])
        at = end + 4
    return None


@compiled
def _unfilter(rows: Array, image: Image) -> bool:
    """Each row names how its pixels were predicted, and holds what the prediction missed."""
    above = np.zeros(image.shape[1], np.uint8)
    for number in range(len(rows)):
        kind, missed, row = rows[number, 0], rows[number, 1:], image[number]
        left = corner = 0
        if kind == _NONE:
            for at in range(len(row)):
                row[at] = missed[at]
        elif kind == _SUB:
            for at in range(len(row)):
                left += missed[at]
                row[at] = left
        elif kind == _UP:
            for at in range(len(row)):
                row[at] = missed[at] + above[at]
        elif kind == _AVERAGE:
            for at in range(len(row)):
                row[at] = left = (missed[at] + (left + above[at] >> 1)) & 255
        elif kind == _PAETH:
            for at in range(len(row)):
                up: Any = np.int64(above[at])
                row[at] = left = (missed[at] + _paeth(left, up, corner)) & 255
                corner = up
        else:
            return False
        above = row
    return True


@inlined
def _paeth(left: int, up: int, corner: int) -> int:
    """Whichever of the three is nearest to left + up - corner, and the first of equals."""
    from_left, from_up = abs(up - corner), abs(left - corner)
    nearer = left if from_left <= from_up else up
    return nearer if min(from_left, from_up) <= abs(left + up - 2 * corner) else corner
