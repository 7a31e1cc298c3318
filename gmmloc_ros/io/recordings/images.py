"""Images from files and messages, as 8-bit grey."""

import re
import struct
from pathlib import Path
from typing import Any

import cv2
import numpy as np

from gmmloc_ros.arrays import Array, Image
from gmmloc_ros.errors import InputError
from gmmloc_ros.geometry.camera import MAX_IMAGE_SIDE_PX
from gmmloc_ros.io.limits import MAX_IMAGE_BYTES, MAX_IMAGE_PIXELS
from gmmloc_ros.io.recordings.png import decode_grey_png
from gmmloc_ros.io.text.encodings import open_binary, quoted

_COLOURS = {
    "rgb": (3, cv2.COLOR_RGB2GRAY),
    "bgr": (3, cv2.COLOR_BGR2GRAY),
    "rgba": (4, cv2.COLOR_RGBA2GRAY),
    "bgra": (4, cv2.COLOR_BGRA2GRAY),
    "mono": (1, None),
    # OpenCV's short names for Bayer patterns start at the second row's second pixel.
    "bayer_rggb": (1, cv2.COLOR_BayerBG2GRAY),
    "bayer_bggr": (1, cv2.COLOR_BayerRG2GRAY),
    "bayer_gbrg": (1, cv2.COLOR_BayerGR2GRAY),
    "bayer_grbg": (1, cv2.COLOR_BayerGB2GRAY),
}
ENCODINGS: dict[str, tuple[int, int, int | None]] = {
    **{f"{name}{8 * size}": (size, *rest) for name, rest in _COLOURS.items() for size in (1, 2)},
    "8uc1": (1, 1, None),
    "16uc1": (2, 1, None),
    "8uc3": (1, *_COLOURS["bgr"]),
    "8uc4": (1, *_COLOURS["bgra"]),
    **dict.fromkeys(("yuv422", "uyvy"), (1, 2, cv2.COLOR_YUV2GRAY_UYVY)),
    **dict.fromkeys(("yuv422_yuy2", "yuyv"), (1, 2, cv2.COLOR_YUV2GRAY_YUY2)),
}
"""For each encoding of `sensor_msgs/Image`: bytes in a value, channels, and the way to grey."""

_PLANAR = {**dict.fromkeys(("nv12", "nv21", "i420", "yv12", "yuv420"), 1.5), "nv16": 2, "nv24": 3}
"""Encodings that begin with the grey image, and their bytes for a pixel."""
_VIDEO_FORMAT = re.compile(r"h\.?26[45]|hevc|av1|vp[89]|theora", re.I)
DECODE_VIDEO = (
    "decode it to raw images first: play the bag through `ros2 run image_transport republish` with "
    "that codec's plugin, such as ffmpeg_image_transport, and record the result"
)

_PNM_HEADER = re.compile(rb"P[2356](?:\s|#[^\n]*\n)+(\d{1,9})(?:\s|#[^\n]*\n)+(\d{1,9})\s")
_JPEG_FRAMES = set(range(0xC0, 0xD0)) - {0xC4, 0xC8, 0xCC}


def decode_raw(
    data: Any, encoding: str, width: int, height: int, step: int, is_bigendian: bool = False
) -> Image:
    """Decode the fields of a `sensor_msgs/Image`. `data` is any buffer, and is not kept."""
    if encoding.lower() in _PLANAR:
        return _luma(data, _PLANAR[encoding.lower()], width, height, step)
    if encoding.lower() not in ENCODINGS:
        raise InputError(
            f"image encoding {quoted(encoding)} is not supported; use mono8, mono16, 8UC1, "
            "rgb(a)8, bgr(a)8, Bayer, nv12 or YUV 4:2:2"
        )
    check_image_size(width, height)
    size, channels, conversion = ENCODINGS[encoding.lower()]
    values = np.frombuffer(data, np.uint8)
    row = width * channels * size
    if step < row or len(values) < step * height:
        raise InputError(
            f"a {width}x{height} {encoding} image does not fit step {step} and {len(values)} bytes"
        )
    pixels: Array = values[: step * height].reshape(height, step)[:, :row].copy()
    if size == 2:
        pixels = pixels.view(">u2" if is_bigendian else "<u2").astype(np.uint16, copy=False)
    if conversion is not None:
        try:
            pixels = cv2.cvtColor(pixels.reshape(height, width, channels), conversion)
        except cv2.error as error:
            raise InputError(f"a {encoding} image cannot be {width}x{height}") from error
    return _to_8_bits(pixels)


def decode_compressed(data: Any, format: str = "") -> Image:
    """Decode a PNG, JPEG, PNM, BMP or TIFF. A cut-off one is refused, never filled in.

    `format` is what a `sensor_msgs/CompressedImage` says that it holds.
    """
    if _VIDEO_FORMAT.search(format):
        raise InputError(f"format {quoted(format)} is a video stream; {DECODE_VIDEO}")
    content = bytes(data)
    try:
        size = _declared_size(content)
        check_image_size(*size)
        if (grey := decode_grey_png(content, *size)) is not None:
            return grey
        flags = cv2.IMREAD_ANYDEPTH | cv2.IMREAD_IGNORE_ORIENTATION
        pixels = cv2.imdecode(np.frombuffer(content, np.uint8), flags)
    except (struct.error, KeyError, IndexError, cv2.error) as error:
        raise InputError("the image is cut off or damaged") from error
    if pixels is None:
        raise InputError("the image is cut off or damaged")
    if pixels.dtype not in (np.uint8, np.uint16) or pixels.ndim != 2:
        raise InputError(f"an image of {pixels.dtype} values is not supported")
    return _to_8_bits(pixels)


def read_image(path: Path) -> Image:
    with open_binary(path) as stream:
        if path.stat().st_size > MAX_IMAGE_BYTES:
            raise InputError(f"{path} is over the limit of {MAX_IMAGE_BYTES:,} bytes for an image")
        content = stream.read()
    try:
        return decode_compressed(content)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error


def _luma(data: Any, pixel_bytes: float, width: int, height: int, step: int) -> Image:
    """Drivers differ: some count the colour planes in `step`, and some in `height`."""
    size = len(np.frombuffer(data, np.uint8))
    if size == step * height and step >= width * pixel_bytes:
        step = int(step / pixel_bytes)
    elif size == step * height and height % pixel_bytes == 0:
        height = int(height / pixel_bytes)
    return decode_raw(data, "mono8", width, height, step)


def check_image_size(width: int, height: int) -> None:
    if min(width, height) <= 0:
        raise InputError(f"the image is empty: {width}x{height}")
    if max(width, height) > MAX_IMAGE_SIDE_PX or width * height > MAX_IMAGE_PIXELS:
        raise InputError(
            f"image size {width}x{height} is over the limit of {MAX_IMAGE_SIDE_PX} pixels a side "
            f"and {MAX_IMAGE_PIXELS:,} in all"
        )


def _to_8_bits(pixels: Array) -> Image:
    """Sensors of 10 or 12 bits often fill only the low bits of 16, and would come out black."""
    if pixels.dtype == np.uint8:
        return pixels
    used = int(pixels.max()).bit_length()
    depth = next(depth for depth in (8, 10, 12, 16) if depth >= used)
    return (pixels >> (depth - 8)).astype(np.uint8)


def _declared_size(content: bytes) -> tuple[int, int]:
    """Width and height from the header, so that a small file cannot claim much memory."""
    if content.startswith(b"\x89PNG"):
        size = struct.unpack_from(">II", content, 16)
        check_image_size(*size)
        if content.rfind(b"IEND", 0, len(content) - 4) < 0:
            raise InputError("the image is cut off")
        return size
    if content.startswith(b"\xff\xd8"):
        return _jpeg_size(content)
    if content.startswith(b"BM"):
        width, height = struct.unpack_from("<ii", content, 18)
        return width, abs(height)
    if content.startswith((b"II*\0", b"MM\0*")):
        return _tiff_size(content)
    if header := _PNM_HEADER.match(content[:1024]):
        return int(header[1]), int(header[2])
    raise InputError("the image is not a PNG, JPEG, PNM, BMP or TIFF")


def _jpeg_size(content: bytes) -> tuple[int, int]:
    at = 2
    while content[at + 1] not in _JPEG_FRAMES:
        if content[at] != 0xFF:
            raise InputError("the image is damaged")
        is_padding = content[at + 1] == 0xFF
        at += 1 if is_padding else 2 + struct.unpack_from(">H", content, at + 2)[0]
    height, width = struct.unpack_from(">HH", content, at + 5)
    if content.rfind(b"\xff\xd9", at) < 0:
        raise InputError("the image is cut off")
    return width, height


def _tiff_size(content: bytes) -> tuple[int, int]:
    order = "<" if content.startswith(b"II") else ">"
    (start,) = struct.unpack_from(f"{order}I", content, 4)
    (count,) = struct.unpack_from(f"{order}H", content, start)
    tags: dict[int, int] = {}
    for at in range(start + 2, start + 2 + 12 * count, 12):
        tag, kind = struct.unpack_from(f"{order}HH", content, at)
        (value,) = struct.unpack_from(order + ("H" if kind == 3 else "I"), content, at + 8)
        tags.setdefault(tag, value)
    return tags[256], tags[257]
