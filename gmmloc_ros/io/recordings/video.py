"""The frames of a video file, by OpenCV's FFmpeg."""

import threading
from functools import partial
from itertools import pairwise
from pathlib import Path

import cv2

from gmmloc_ros.arrays import Image
from gmmloc_ros.config.inputs import InputSettings
from gmmloc_ros.errors import InputError
from gmmloc_ros.io.limits import MAX_VIDEO_FRAMES
from gmmloc_ros.io.recordings.frames import StoredImage
from gmmloc_ros.io.recordings.images import check_image_size
from gmmloc_ros.io.recordings.indexes import counted_stamps_ns
from gmmloc_ros.io.text.encodings import open_binary

VIDEO_SUFFIXES = (".mp4", ".m4v", ".mov", ".avi", ".mkv", ".webm")

_NEAR_FRAMES = 60


def list_frames(path: Path, settings: InputSettings) -> list[StoredImage]:
    """Stamps are the video's own from `input.start_s` on, unless `input.rate_hz` is set."""
    video = _Video(path)
    times_ms = video.times_ms
    if settings.rate_hz:
        stamps_ns = counted_stamps_ns(list(range(len(times_ms))), settings)
    elif all(a < b < 1e12 for a, b in pairwise(times_ms)):
        start_us = round(settings.start_s * 1e6)
        stamps_ns = [1000 * (start_us + round(1e3 * (each - times_ms[0]))) for each in times_ms]
    else:
        raise InputError(f"{path} states no usable times; give --set input.rate_hz=HZ")
    return [
        StoredImage(stamp_ns, f"{path.name}/{index:06d}", partial(video.frame, index))
        for index, stamp_ns in enumerate(stamps_ns)
    ]


class _Video:
    """Frames by their index, quickest in order. It is decoded once on opening, for their times."""

    def __init__(self, path: Path) -> None:
        with open_binary(path) as stream:
            start = stream.read(12)
        # FFmpeg goes by content, and would follow a playlist to other files or to the network.
        is_mp4 = start[4:8] in (b"ftyp", b"moov", b"mdat", b"wide", b"free") and not start[0]
        if not (is_mp4 or start.startswith((b"RIFF", b"\x1a\x45\xdf\xa3"))):
            raise InputError(f"{path} is not an MP4, MOV, AVI or Matroska video")
        self._path = path
        self._lock = threading.Lock()
        self._rewind()
        self.times_ms: list[float] = []
        while self._capture.grab():
            self.times_ms.append(self._capture.get(cv2.CAP_PROP_POS_MSEC))
            if len(self.times_ms) > MAX_VIDEO_FRAMES:
                raise InputError(f"{path} is over the limit of {MAX_VIDEO_FRAMES:,} frames")
        if not self.times_ms:
            raise self._unreadable()
        self._rewind()

    def frame(self, index: int) -> Image:
        with self._lock:
            if not 0 <= index - self._at < _NEAR_FRAMES:
                self._seek(index)
            while self._at < index and self._capture.grab():
                self._at += 1
            found, pixels = self._capture.retrieve()
            if not found or self._at != index:
                raise InputError(f"frame {index} of {self._path} is damaged")
        return cv2.cvtColor(pixels, cv2.COLOR_BGR2GRAY)

    def _seek(self, index: int) -> None:
        """A seek is inexact where the rate varies, so the frame's time says where it ended."""
        self._capture.set(cv2.CAP_PROP_POS_MSEC, self.times_ms[max(index - _NEAR_FRAMES // 4, 0)])
        time_ms = self._capture.get(cv2.CAP_PROP_POS_MSEC) if self._capture.grab() else -1.0
        if self.times_ms.count(time_ms) == 1 and self.times_ms.index(time_ms) <= index:
            self._at = self.times_ms.index(time_ms)
        else:
            self._rewind()

    def _rewind(self) -> None:
        self._capture = cv2.VideoCapture(str(self._path.absolute()), cv2.CAP_FFMPEG)
        self._at = -1
        if not self._capture.isOpened():
            raise self._unreadable()
        self._capture.set(cv2.CAP_PROP_ORIENTATION_AUTO, 0)
        sides = cv2.CAP_PROP_FRAME_WIDTH, cv2.CAP_PROP_FRAME_HEIGHT
        try:
            check_image_size(*(int(self._capture.get(side)) for side in sides))
        except InputError as error:
            raise InputError(f"{self._path}: {error}") from error

    def _unreadable(self) -> InputError:
        return InputError(
            f"{self._path} is damaged, or OpenCV lacks its codec; extract the frames with "
            "`ffmpeg -i VIDEO frames/%06d.png`, and give that folder with --set input.rate_hz=HZ"
        )
