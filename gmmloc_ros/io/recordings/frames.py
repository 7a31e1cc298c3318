"""From the images of any recording to frames, in order with the IMU."""

import logging
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from typing import TypeVar

from gmmloc_ros.arrays import Image
from gmmloc_ros.config.inputs import InputSettings
from gmmloc_ros.errors import InputError
from gmmloc_ros.geometry.camera import Camera
from gmmloc_ros.geometry.rig import Rig
from gmmloc_ros.io.recordings.recording import StoredFrame
from gmmloc_ros.messages import Frame

log = logging.getLogger(__name__)

Event = TypeVar("Event")

_SIZE_PROBES = 5


class ImageSizeError(InputError):
    """The images are not of the size that was calibrated."""


@dataclass(frozen=True)
class StoredImage:
    """One image that is not decoded yet. `decode` raises an `InputError` that names it."""

    stamp_ns: int
    name: str
    decode: Callable[[], Image]


def choose_cameras(available: Sequence[int], settings: InputSettings, source: object) -> list[int]:
    """The one or two cameras to use, of those that have both images and a calibration."""
    if settings.camera not in available:
        raise InputError(
            f"{source} has no calibrated images of camera {settings.camera} (input.camera); "
            f"it has camera {', '.join(map(str, available)) or 'none'}"
        )
    others = [index for index in available if index != settings.camera]
    return [settings.camera, *others[: 1 if settings.stereo else 0]]


def with_cameras(rig: Rig, indices: Sequence[int]) -> Rig:
    return replace(rig, cameras=tuple(rig.cameras[index] for index in indices))


def check_size(images: Iterable[StoredImage], camera: Camera) -> None:
    """Refuse a camera of whose first few images none can be used: the rest will be no better."""
    refusal = None
    for image in islice(images, _SIZE_PROBES):
        try:
            _decode(image, camera)
            return
        except InputError as error:
            refusal = refusal if isinstance(refusal, ImageSizeError) else error
    if refusal is not None:
        raise refusal


def is_side_by_side(images: Iterable[StoredImage], rig: Rig) -> bool:
    """Whether each image holds the views of the rig's first two cameras, left and right."""
    if len(rig.cameras) < 2:
        return False
    left, right = rig.cameras[:2]
    both = left.height, 2 * left.width
    return both == (right.height, 2 * right.width) and first_shape(images) == both


def first_shape(images: Iterable[StoredImage]) -> tuple[int, ...] | None:
    for image in islice(images, _SIZE_PROBES):
        with suppress(InputError):
            return image.decode().shape
    return None


def half(image: StoredImage, side: int) -> StoredImage:
    """The left (0) or the right (1) view of a side-by-side image."""

    def decode() -> Image:
        pixels = image.decode()
        width = pixels.shape[1] // 2
        return pixels[:, side * width : (side + 1) * width].copy()

    return StoredImage(image.stamp_ns, f"{('left', 'right')[side]}/{image.name}", decode)


def stored_frame(images: Sequence[StoredImage], rig: Rig) -> StoredFrame:
    names = tuple(image.name for image in images)
    return StoredFrame(images[0].stamp_ns, names, partial(_decode_frame, tuple(images), rig))


def take_partner(
    stamp_ns: int, seconds: deque[StoredImage], tolerance_ns: int
) -> list[StoredImage]:
    """Take the second camera's image for a stamp, if any, and discard those before it."""
    while seconds and seconds[0].stamp_ns < stamp_ns - tolerance_ns:
        seconds.popleft()
    while len(seconds) > 1 and (
        abs(seconds[1].stamp_ns - stamp_ns) < abs(seconds[0].stamp_ns - stamp_ns)
    ):
        seconds.popleft()
    is_near = seconds and seconds[0].stamp_ns <= stamp_ns + tolerance_ns
    return [seconds.popleft()] if is_near else []


def warn_of_unlocated_imu(source: str) -> None:
    log.warning("%s does not say where the IMU is, so the IMU is not used", source)


def warn_if_unpaired(events: Iterable[Event], rig: Rig, source: object) -> Iterator[Event]:
    """Pass the events on, and say at the end if few of a stereo rig's frames were pairs."""
    total = pairs = 0
    for event in events:
        if isinstance(event, StoredFrame):
            total += 1
            pairs += len(event.names) > 1
        yield event
    if len(rig.cameras) > 1 and pairs < total / 2:
        log.warning(
            "%s: only %d of %d images have a partner within input.stereo_tolerance_s",
            source,
            pairs,
            total,
        )


def _decode(image: StoredImage, camera: Camera) -> Image:
    pixels = image.decode()
    if pixels.shape != (camera.height, camera.width):
        raise ImageSizeError(
            f"{image.name} is {pixels.shape[1]}x{pixels.shape[0]}, but the calibration is for "
            f"image size {camera.width}x{camera.height}{_size_hint(pixels, camera)}"
        )
    return pixels


def _size_hint(pixels: Image, camera: Camera) -> str:
    if pixels.shape == (camera.height, 2 * camera.width):
        return "; it seems to be two views side by side, so give --calib for both cameras"
    binning = camera.width // pixels.shape[1]
    if (binning * pixels.shape[0], binning * pixels.shape[1]) == (camera.height, camera.width):
        return f"; if it is binned, a camera_info file takes binning_x and binning_y: {binning}"
    return ""


def _decode_frame(images: tuple[StoredImage, ...], rig: Rig) -> Frame | None:
    decoded = []
    for image, camera in zip(images, rig.cameras, strict=False):
        try:
            decoded.append(_decode(image, camera))
        except InputError as error:
            log.warning("skipped an image: %s", error)
            break
    return Frame(images[0].stamp_ns, tuple(decoded)) if decoded else None
