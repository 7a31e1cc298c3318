import struct
import zlib

import cv2
import numpy as np
import pytest

from gmmloc_ros.errors import InputError
from gmmloc_ros.io.recordings.images import decode_compressed
from gmmloc_ros.io.recordings.png import decode_grey_png

WIDTH, HEIGHT = 37, 50


def chunk(kind, data):
    return struct.pack(">I", len(data)) + kind + data + struct.pack(">I", zlib.crc32(kind + data))


def png(filters, extra=b"", damage=bytes):
    """Any bytes are an image, whatever the filter of their row."""
    rows = np.random.default_rng(0).integers(0, 256, (len(filters), WIDTH + 1), np.uint8)
    rows[:, 0] = filters
    stream = damage(zlib.compress(rows.tobytes()))
    header = chunk(b"IHDR", struct.pack(">IIB4x", WIDTH, HEIGHT, 8))
    data = chunk(b"IDAT", stream[:100]) + chunk(b"IDAT", stream[100:])
    return b"\x89PNG\r\n\x1a\n" + header + extra + data + chunk(b"IEND", b"")


@pytest.mark.parametrize("first", range(5))
def test_every_filter_gives_opencvs_pixels(first):
    content = png([first, *np.random.default_rng(first).integers(5, size=HEIGHT - 1)])
    expected = cv2.imdecode(np.frombuffer(content, np.uint8), cv2.IMREAD_GRAYSCALE)
    assert np.array_equal(decode_grey_png(content, WIDTH, HEIGHT), expected)


def test_other_chunks_are_passed_over():
    plain, titled = (png([4] * HEIGHT, extra) for extra in (b"", chunk(b"tEXt", b"Title\0cam0")))
    assert np.array_equal(decode_grey_png(titled, WIDTH, HEIGHT), decode_compressed(plain))


@pytest.mark.parametrize(
    "content",
    [
        png([1] * (HEIGHT - 1)),
        png([5] * HEIGHT),
        png([1] * HEIGHT, damage=lambda stream: stream[:-40]),
        png([1] * HEIGHT).replace(b"IDAT\x78", b"IDAT\x79"),
    ],
    ids=["a row short", "unknown filter", "stream cut off", "wrong checksum"],
)
def test_a_flawed_file_is_refused(content):
    assert decode_grey_png(content, WIDTH, HEIGHT) is None
    with pytest.raises(InputError, match="cut off or damaged"):
        decode_compressed(content)


def test_more_rows_than_the_header_declares_are_not_inflated():
    assert decode_grey_png(png([0] * 40 * HEIGHT), WIDTH, HEIGHT) is None


@pytest.mark.parametrize("pixels", [np.ones((4, 4, 3), np.uint8), np.ones((4, 4), np.uint16)])
def test_other_kinds_are_left_to_opencv(pixels):
    content = cv2.imencode(".png", pixels)[1].tobytes()
    assert decode_grey_png(content, 4, 4) is None
    assert decode_compressed(content).shape == (4, 4)
