"""What a report shows beyond a run's numbers: a thinned map, its changes, the weakest images."""

import logging
import zipfile
from dataclasses import dataclass, field, fields
from pathlib import Path

import cv2
import numpy as np

from gmmloc_ros.arrays import Array, Image
from gmmloc_ros.errors import OutputError
from gmmloc_ros.maps.hybrid import Map
from gmmloc_ros.messages import Estimate, Frame
from gmmloc_ros.runs.changes import LandmarkTally

REPORT_DATA = "exhibits.npz"
_PRIOR_BGR, _TEMPORAL_BGR = (90, 230, 60), (40, 150, 255)
_STRETCHES = 32  # of a run, from each of which one image is kept
_POINTS = 15_000
_WIDTH_PX = 800

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class ReportData:
    """`landmarks` (L, 3), `scan` (S, 3), and images (N,) as JPEG files end to end in `jpegs`.

    `places` (P, 3) of the map were looked at, and the `changed` ones (P,) were not found. A run of
    an older release has neither.
    """

    up: Array
    landmarks: Array
    scan: Array
    stamps_ns: Array
    jpeg_ends: Array
    jpegs: Array
    places: Array = field(default_factory=lambda: np.empty((0, 3)))
    changed: Array = field(default_factory=lambda: np.empty(0, bool))

    def jpeg(self, index: int) -> bytes:
        start = self.jpeg_ends[index - 1] if index else 0
        return self.jpegs[start : self.jpeg_ends[index]].tobytes()


class _Moment:
    """An image and its matches. Once drawn it takes a tenth of the memory.

    `variance` is that of its position, and infinite without a pose.
    """

    def __init__(self, variance: float, image: Image, estimate: Estimate) -> None:
        self.variance = variance
        self.stamp_ns = estimate.stamp_ns
        self._drawn = b""
        self._undrawn: tuple[Image, Estimate] | None = image, estimate

    def draw(self) -> bytes:
        if self._undrawn is not None:
            image, estimate = self._undrawn
            self._undrawn = None
            self._drawn = draw_matches(image, estimate.prior_pixels, estimate.temporal_pixels)
        return self._drawn


class ReportRecorder:
    """Keeps the least certain image of each stretch of a run, in bounded memory.

    Stretches are joined in pairs whenever there are too many.
    """

    def __init__(self, map: Map | None) -> None:
        self._map = map
        self._points = np.empty((0, 3)) if map is None else map.structure.landmark_points
        self._tally = LandmarkTally(self._points)
        self._moments: list[_Moment] = []
        self._seen = 0
        self._stretch = 1

    def add(self, frame: Frame, estimate: Estimate) -> None:
        self._tally.add(estimate)
        motion = estimate.motion
        moments = self._moments
        variance = np.inf if motion is None else float(motion.covariance[3:, 3:].trace())
        if self._seen == _STRETCHES * self._stretch:
            pairs = zip(moments[::2], moments[1::2], strict=True)
            moments[:] = [max(pair, key=lambda moment: moment.variance) for pair in pairs]
            self._stretch *= 2
        index = self._seen // self._stretch
        self._seen += 1
        if moments and index == len(moments):
            moments[-1].draw()  # its stretch is over
        if index == len(moments) or variance > moments[index].variance:
            moments[index:] = [_Moment(variance, frame.images[0], estimate)]

    def save(self, directory: Path) -> None:
        jpegs = [moment.draw() for moment in self._moments]
        map = self._map
        path = directory / REPORT_DATA
        places, changed = self._tally.places()
        saved = ReportData(
            up=np.array((0.0, 0.0, 1.0) if map is None else map.up),
            landmarks=self._points[thinned_rows(len(self._points))],
            scan=np.empty((0, 3)) if map is None else sample_scan(map),
            stamps_ns=np.array([moment.stamp_ns for moment in self._moments], np.int64),
            jpeg_ends=np.cumsum([len(jpeg) for jpeg in jpegs], dtype=np.int64),
            jpegs=np.frombuffer(b"".join(jpegs), np.uint8),
            places=places,
            changed=changed,
        )
        try:
            np.savez(path, **vars(saved))
        except OSError as error:
            raise OutputError(f"cannot write {path}: {error.strerror}") from error


def read_report_data(directory: Path) -> ReportData | None:
    """None if the run has none. A damaged file is reported, and the report does without it."""
    path = directory / REPORT_DATA
    if not path.exists():
        return None
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
            names = [each.name for each in fields(ReportData) if each.name in archive]
            saved = ReportData(**{name: archive[name] for name in names})
        shapes = [points.shape[1:] for points in (saved.landmarks, saved.scan, saved.places)]
        pairs = (saved.stamps_ns, saved.jpeg_ends), (saved.places[..., 0], saved.changed)
        if {saved.up.shape, *shapes} != {(3,)} or any(a.shape != b.shape for a, b in pairs):
            raise ValueError("its arrays have the wrong shapes")
    except (OSError, ValueError, LookupError, TypeError, EOFError, zipfile.BadZipFile) as error:
        logger.warning("%s is damaged, so the report has no map and no images: %s", path, error)
        return None
    return saved


def draw_matches(image: Image, prior_pixels: Array, temporal_pixels: Array) -> bytes:
    """A JPEG file of the image with its matches (N, 2): prior ones green, temporal ones orange."""
    scale = min(_WIDTH_PX / max(image.shape), 1.0)
    picture = cv2.cvtColor(cv2.resize(image, None, fx=scale, fy=scale), cv2.COLOR_GRAY2BGR)
    for pixels, colour in ((prior_pixels, _PRIOR_BGR), (temporal_pixels, _TEMPORAL_BGR)):
        for centre in np.rint(pixels * scale).astype(int).tolist():
            cv2.circle(picture, centre, 4, colour, 2)
    return cv2.imencode(".jpg", picture, [cv2.IMWRITE_JPEG_QUALITY, 75])[1].tobytes()


def thinned_rows(count: int) -> Array:
    """Evenly spaced rows of `count` landmarks, few enough for a report to draw."""
    return np.arange(0, count, count // _POINTS + 1)


def sample_scan(map: Map) -> Array:
    """Points (S, 3) spread evenly by area over the mixture's surfaces."""
    if (mixture := map.mixture) is None:
        return np.empty((0, 3))
    random = np.random.default_rng(0)
    areas = mixture.sigmas_m[:, 1] * mixture.sigmas_m[:, 2]
    rows = random.choice(len(areas), _POINTS, p=areas / areas.sum())
    steps = random.uniform(-1.7, 1.7, (_POINTS, 3)) * mixture.sigmas_m[rows] ** 2
    return mixture.means[rows] + np.einsum("na,nai->ni", steps, mixture.whitening[rows])
