"""From the order in which messages arrived to the order of their stamps, in bounded memory."""

from bisect import insort
from collections import deque
from collections.abc import Iterator
from operator import attrgetter

from gmmloc_ros.geometry.rig import Rig
from gmmloc_ros.io.recordings.frames import StoredImage, stored_frame, take_partner
from gmmloc_ros.io.recordings.recording import StoredFrame
from gmmloc_ros.messages import ImuSample

MAX_WAITING_IMAGES = 32
_MAX_WAITING_SAMPLES = 10_000
_JUMP_NS = 10**9
_NEVER_NS = -(2**63)
_IMU = -1

Events = Iterator[ImuSample | StoredFrame]


class Sequencer:
    """Holds each image until its partner and its IMU samples are in, or seem to have stopped."""

    def __init__(self, rig: Rig, has_imu: bool, tolerance_ns: int) -> None:
        self._rig = rig
        self._has_imu = has_imu
        self._tolerance_ns = tolerance_ns
        self._images: tuple[deque[StoredImage], ...] = (deque(), deque())
        self._samples: deque[ImuSample] = deque()
        self._latest_ns: dict[int, int] = {}
        self._sent_imu_ns = _NEVER_NS

    def add_image(self, camera: int, image: StoredImage) -> Events:
        yield from self._note(camera, image.stamp_ns)
        insort(self._images[camera], image, key=attrgetter("stamp_ns"))
        if len(self._images[1]) > 4 * MAX_WAITING_IMAGES:
            self._images[1].popleft()
        yield from self._ready()

    def add_sample(self, sample: ImuSample) -> Events:
        yield from self._note(_IMU, sample.stamp_ns)
        insort(self._samples, sample, key=attrgetter("stamp_ns"))
        if len(self._samples) > _MAX_WAITING_SAMPLES:
            yield self._next_sample()
        yield from self._ready()

    def flush(self) -> Events:
        while self._images[0]:
            yield from self._next_frame()
        while self._samples:
            yield self._next_sample()
        self._images[1].clear()
        self._sent_imu_ns = _NEVER_NS

    def _note(self, sensor: int, stamp_ns: int) -> Events:
        """What came before a jump back in time, as in a looped bag, is not sorted with the rest."""
        if stamp_ns < self._latest_ns.get(sensor, _NEVER_NS) - _JUMP_NS:
            yield from self.flush()
            self._latest_ns.clear()  # the others are about to jump too
        self._latest_ns[sensor] = stamp_ns

    def _ready(self) -> Events:
        firsts, seconds = self._images
        while firsts:
            stamp_ns = firsts[0].stamp_ns
            imu_ns = self._samples[-1].stamp_ns if self._samples else self._sent_imu_ns
            awaits_imu = self._has_imu and imu_ns < stamp_ns + self._rig.time_shift_ns
            has_second = bool(seconds) and seconds[-1].stamp_ns >= stamp_ns - self._tolerance_ns
            awaits_second = len(self._rig.cameras) > 1 and not has_second
            if (awaits_imu or awaits_second) and len(firsts) <= MAX_WAITING_IMAGES:
                return
            yield from self._next_frame()

    def _next_frame(self) -> Events:
        first = self._images[0].popleft()
        while self._samples and self._sent_imu_ns < first.stamp_ns + self._rig.time_shift_ns:
            yield self._next_sample()
        partner = take_partner(first.stamp_ns, self._images[1], self._tolerance_ns)
        yield stored_frame([first, *partner], self._rig)

    def _next_sample(self) -> ImuSample:
        self._sent_imu_ns = self._samples[0].stamp_ns
        return self._samples.popleft()
