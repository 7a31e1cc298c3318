"""Saving a live run in the files that `gmmloc localize` writes."""

import logging
import sys
from itertools import count
from pathlib import Path

from gmmloc_ros.config import Settings
from gmmloc_ros.estimation.calibration import Refinement
from gmmloc_ros.messages import Estimate, Reason, Smoothed, State
from gmmloc_ros.nodes.common.parameters import Arguments, optional_path
from gmmloc_ros.pipeline import FrameResult
from gmmloc_ros.runs.files import RunWriter

_log = logging.getLogger(__name__)


class Journal:
    """An image without a pose is held back, since a fix may yet localize it."""

    def __init__(self, folder: Path, settings: Settings, arguments: Arguments) -> None:
        names = "recording", "map", "calibration"
        sources = {name: optional_path(getattr(arguments, name)) for name in names}
        self._writer = RunWriter(
            _unused(folder), settings, False, pose_frame=None, **sources
        ).__enter__()
        self._held: FrameResult | None = None

    def add(self, estimate: Estimate, tracker_ms: float) -> None:
        held, self._held = self._held, None
        if held is not None and held.estimate.stamp_ns != estimate.stamp_ns:
            self._writer.add(held)
        result = FrameResult(estimate, {"tracker": tracker_ms})
        if estimate.motion is None:
            self._held = result
        else:
            self._writer.add(result)

    def add_dropped(self, stamp_ns: int, state: State) -> None:
        self.add(Estimate.without_pose(stamp_ns, state, Reason.DROPPED), 0.0)

    def add_smoothed(self, smoothed: Smoothed) -> None:
        self._writer.add_smoothed(smoothed)

    def close(self, calibration: Refinement | None) -> None:
        """Called while an exception unwinds, this marks the run as cut short."""
        if self._held is not None:
            self._writer.add(self._held)
        if calibration is not None:
            self._writer.add_calibration(calibration)
        self._writer.__exit__(sys.exc_info()[0])


def _unused(folder: Path) -> Path:
    """A respawned tracker must neither replace its first run nor refuse to start."""
    if not (folder.is_dir() and any(folder.iterdir())):
        return folder
    folder = folder.resolve()
    others = (folder.with_name(f"{folder.name}-{number}") for number in count(2))
    free = next(other for other in others if not other.exists())
    _log.warning("%s is not empty, so this run is saved in %s", folder, free)
    return free
