import struct

import cv2
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gmmloc_ros.errors import InputError
from gmmloc_ros.io.recordings.images import decode_compressed, decode_raw

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=150)
GREY = np.random.default_rng(0).integers(0, 256, (12, 16), np.uint8)
SUFFIXES = [".png", ".jpg", ".pgm", ".bmp", ".tiff"]
LAYOUTS = {"mono8": 1, "8UC1": 1, "rgb8": 3, "bgr8": 3, "rgba8": 4, "bgra8": 4, "8UC3": 3}
LAYOUTS |= {"mono16": 1, "16UC1": 1, "rgb16": 3, "yuv422": 2, "yuv422_yuy2": 2}


@seeded
@given(st.sampled_from(list(LAYOUTS)), st.integers(0, 7), st.booleans())
def test_every_encoding_step_and_byte_order_gives_the_same_grey(encoding, padding, is_bigendian):
    pixels = np.repeat(GREY[..., None], LAYOUTS[encoding], axis=2)
    if "16" in encoding:
        pixels = (pixels * np.uint16(256) + 9).astype(">u2" if is_bigendian else "<u2")
    if "yuv" in encoding:
        pixels[..., int("yuy2" in encoding)] = 128
    rows = [row.tobytes() + b"\xff" * padding for row in pixels]
    image = decode_raw(b"".join(rows), encoding, 16, 12, len(rows[0]), is_bigendian)
    assert np.array_equal(image, GREY)
    assert image.dtype == np.uint8
    assert image.flags.c_contiguous and image.flags.writeable


@pytest.mark.parametrize("encoding", ["rgb8", "bgr8", "rgba8", "bgra8"])
def test_red_is_weighted_as_red(encoding):
    pixel = bytes(255 * (channel == "r") for channel in encoding[:-1])
    assert decode_raw(pixel, encoding, 1, 1, len(pixel))[0, 0] == 76


@pytest.mark.parametrize("pattern", ["rggb", "bggr", "gbrg", "grbg"])
def test_red_is_found_in_each_bayer_pattern(pattern):
    cell = np.array([255 * (colour == "r") for colour in pattern], np.uint8).reshape(2, 2)
    assert decode_raw(np.tile(cell, (4, 4)), f"bayer_{pattern}8", 8, 8, 8)[4, 4] == 76


@pytest.mark.parametrize("bits", [10, 12])
def test_a_sensor_that_fills_only_the_low_bits_is_not_black(bits):
    pixels = GREY.astype("<u2") << (bits - 8)
    assert np.array_equal(decode_raw(pixels, "mono16", 16, 12, 32), GREY)


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        (("32FC1", 4, 12, 16), "encoding '32FC1' is not supported"),
        (("mono8", 16, 13, 16), "does not fit"),
        (("rgb8", 16, 4, 16), "does not fit"),
        (("mono8", 0, 0, 0), "empty"),
        (("mono8", 10_000, 10_000, 10_000), "over the limit"),
    ],
)
def test_a_malformed_message_is_refused(fields, cause):
    with pytest.raises(InputError, match=cause):
        decode_raw(GREY.tobytes(), *fields)


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_a_file_is_read_whole_and_refused_when_cut(suffix):
    content = cv2.imencode(suffix, GREY)[1].tobytes()
    assert abs(decode_compressed(content) - GREY.astype(int)).max() <= (
        12 if suffix == ".jpg" else 0
    )
    for size in range(0, len(content) - 16, 13):
        with pytest.raises(InputError):
            decode_compressed(content[:size])


def test_colour_and_16_bit_files_become_8_bit_grey():
    for pixels in np.dstack([GREY] * 3), GREY * np.uint16(257):
        assert np.array_equal(decode_compressed(cv2.imencode(".png", pixels)[1]), GREY)


def test_a_small_file_that_declares_a_huge_image_is_refused_before_decoding():
    png, jpeg = (bytearray(cv2.imencode(suffix, GREY)[1]) for suffix in SUFFIXES[:2])
    struct.pack_into(">II", png, 16, 30_000, 30_000)
    struct.pack_into(">HH", jpeg, jpeg.index(b"\xff\xc0") + 5, 30_000, 30_000)
    for content in png, jpeg, b"P5\n30000 30000\n255\n":
        with pytest.raises(InputError, match="30000x30000 is over the limit"):
            decode_compressed(content)


@seeded
@given(st.sampled_from(SUFFIXES), st.integers(0, 10**6))
def test_a_damaged_file_gives_an_image_or_a_refusal(damage, suffix, seed):
    try:
        image = decode_compressed(damage(cv2.imencode(suffix, GREY)[1].tobytes(), seed))
        assert (image.ndim, image.dtype) == (2, np.uint8)
    except InputError as error:
        assert "image" in str(error)
