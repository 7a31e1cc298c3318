"""What `check` measures of a recording. Only a sample of its images is decoded."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from gmmloc_ros.arrays import Array, Image
from gmmloc_ros.checks.image_motion import CameraRate, CornerTracks, MotionMeter
from gmmloc_ros.checks.timing import Timing
from gmmloc_ros.io.recordings.recording import Recording, StoredFrame
from gmmloc_ros.mapping.overlay import SAMPLES, find_overlay
from gmmloc_ros.messages import Frame, ImuSample
from gmmloc_ros.progress import Progress, silent

_RUNS = 9
_RUN_IMAGES = 36
_RUN_RATE_HZ = 25
_STEREO_PAIRS = 8
_PROBE_NS = 200_000_000


@dataclass
class Survey:
    """`imu` has a row of gyro and accel for each of `imu_stamps_ns`.

    `frozen_ns` has the first and last stamp of each span in which the image stayed the very same.
    `fixed_share` is the part of the view that is fixed to the camera.
    """

    image_stamps_ns: list[int] = field(default_factory=list)
    imu_stamps_ns: list[int] = field(default_factory=list)
    imu: list[Array] = field(default_factory=list)
    rates: list[CameraRate] = field(default_factory=list)
    tracks: list[CornerTracks] = field(default_factory=list)
    pairs: list[tuple[Image, ...]] = field(default_factory=list)
    pair_count: int = 0
    frozen_ns: list[tuple[int, int]] = field(default_factory=list)
    fixed_share: float = 0.0


def take_survey(recording: Recording, progress: Progress = silent) -> Survey:
    """Motion is measured in short runs spread over the recording, so that none takes long."""
    survey = Survey()
    stored = _read_through(recording, survey, progress)
    pairs = [each for each in stored if len(each.names) > 1]
    survey.pair_count = len(pairs)
    sample = _decoded(_spread(pairs, _STEREO_PAIRS))
    survey.pairs = [frame.images for frame in sample if len(frame.images) > 1]
    overlay = find_overlay([frame.images[0] for frame in _decoded(_spread(stored, SAMPLES))])
    if overlay is not None:
        survey.fixed_share = float((overlay.hidden | (overlay.pattern != 0)).mean())
    meter = MotionMeter(recording.rig.cameras[0], overlay)
    rate_hz = Timing.of(np.array(survey.image_stamps_ns, np.int64)).rate_hz
    runs = _runs(stored[:: max(1, round(min(rate_hz, 1000) / _RUN_RATE_HZ))])
    for done, run in enumerate(runs):
        meter.add_run(_decoded(run))
        progress("Measuring the motion", done + 1, len(runs))
    survey.rates, survey.tracks = meter.rates, meter.tracks
    return survey


def _read_through(recording: Recording, survey: Survey, progress: Progress) -> list[StoredFrame]:
    """Note all stamps and samples, and look at an image five times a second."""
    stored: list[StoredFrame] = []
    probed: Frame | None = None
    for event in recording.events():
        if isinstance(event, ImuSample):
            survey.imu_stamps_ns.append(event.stamp_ns)
            survey.imu.append(np.concatenate([event.gyro, event.accel]))
            continue
        stored.append(event)
        survey.image_stamps_ns.append(event.stamp_ns)
        is_due = probed is None or abs(event.stamp_ns - probed.stamp_ns) >= 0.99 * _PROBE_NS
        if is_due and (frame := event.decode()):
            if probed and _repeats(probed, frame):
                goes_on = survey.frozen_ns and survey.frozen_ns[-1][1] == probed.stamp_ns
                start_ns = survey.frozen_ns.pop()[0] if goes_on else probed.stamp_ns
                survey.frozen_ns.append((start_ns, frame.stamp_ns))
            probed = frame
        progress("Checking", len(stored), recording.frame_count)
    return stored


def _repeats(first: Frame, second: Frame) -> bool:
    """A sensor's noise changes every image, unless it is all dark or all white."""
    pairs = zip(first.images, second.images, strict=False)
    return any(np.array_equal(a, b) and a.min() < a.max() for a, b in pairs)


def _spread(stored: Sequence[StoredFrame], count: int) -> list[StoredFrame]:
    indices = np.linspace(0, len(stored), min(count, len(stored)), endpoint=False)
    return [stored[int(index)] for index in indices]


def _runs(stored: Sequence[StoredFrame]) -> list[Sequence[StoredFrame]]:
    if len(stored) <= _RUNS * _RUN_IMAGES:
        return [stored]
    starts = np.linspace(0, len(stored) - _RUN_IMAGES, _RUNS).astype(int)
    return [stored[start : start + _RUN_IMAGES] for start in starts]


def _decoded(stored: Sequence[StoredFrame]) -> Iterator[Frame]:
    return filter(None, (each.decode() for each in stored))
