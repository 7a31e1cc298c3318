"""The two things that experiments measure: building a map, and localizing in it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from gmmloc_ros.arrays import Array
from gmmloc_ros.benchmark.process import CommandError, Cost, Sample, run_command
from gmmloc_ros.benchmark.workspace import Workspace
from gmmloc_ros.config import Settings
from gmmloc_ros.config.variants import DEFAULT_VARIANT
from gmmloc_ros.errors import InputError
from gmmloc_ros.evaluation.score import Score, score_run
from gmmloc_ros.features.xfeat_reference import has_reference_call, reference_call_ms
from gmmloc_ros.io.recordings.open import open_recording
from gmmloc_ros.io.recordings.recording import StoredFrame
from gmmloc_ros.io.trajectories.files import read_trajectory
from gmmloc_ros.maps.storage import load_map
from gmmloc_ros.runs.files import FRAMES, TRAJECTORY, read_run

SINGLE_IMAGES = "HLoc"
"""The row of `relocalize`, which the paper calls HLoc."""
_REFERENCE_CALLS = 9
_TRACE_POINTS = 600


@dataclass(frozen=True)
class Build:
    cost: Cost
    keyframes: int
    landmarks: int
    components: int
    size_mb: float


@dataclass(frozen=True)
class StageTime:
    """CPU milliseconds of one stage, over the images for which it ran."""

    calls: int
    mean: float
    deviation: float
    median: float
    percentile_99: float


@dataclass(frozen=True)
class Flown:
    """One run. `reference_ms` is the reference XFeat call on its first image, timed just before.

    It is None without the extra `benchmark`. `trace` has rows of images done, CPU seconds and
    resident MB while it ran.
    """

    cost: Cost
    images: int
    truth: str
    score: Score
    reference_ms: float | None
    first_pose_s: float | None
    stages: dict[str, StageTime]
    trace: list[tuple[int, float, float]]

    @property
    def cpu_ms(self) -> float:
        """The whole process's CPU time per image."""
        return 1e3 * self.cost.cpu_s / self.images


class Bench:
    """`options` are the command-line arguments that give `settings`."""

    def __init__(self, workspace: Workspace, settings: Settings, options: Sequence[str]) -> None:
        self.workspace, self.settings, self._options = workspace, settings, options

    def build(
        self,
        key: str,
        recording: Path | Callable[[Path], Path],
        scan: Path | None,
        options: Sequence[str] = (),
    ) -> Path | None:
        """The map's path. A function for `recording` is given a folder to make it in."""

        def measure(folder: Path) -> Build:
            source = recording(folder / "input") if callable(recording) else recording
            arguments: list[str | Path] = ["map", "build", source, "--out", folder / "map"]
            arguments += ["--scan", scan] if scan else []
            arguments += options
            cost = self._run(arguments, folder)
            cost = cost if cost.warm else self._run(arguments, folder)
            built = load_map(folder / "map")
            keyframes = len(built.structure.keyframe_poses)
            landmarks = len(built.structure.landmark_points)
            size = sum(file.stat().st_size for file in (folder / "map").rglob("*"))
            return Build(cost, keyframes, landmarks, len(built.mixture or ()), size / 1e6)

        done = self.workspace.once(key, Build, measure)
        return self.workspace.folder / key / "map" if done else None

    def fly(
        self,
        key: str,
        recording: Path | Callable[[Path], Path],
        map: Path | None,
        truth: Path,
        variant: str = DEFAULT_VARIANT,
        overrides: Sequence[str] = (),
    ) -> None:
        """Localize, and score. A run that had to compile is repeated. Nothing without a map."""
        command = ["relocalize"] if variant == SINGLE_IMAGES else ["localize", "--variant", variant]
        command += [word for override in overrides for word in ("--set", override)]

        def measure(folder: Path) -> Flown:
            source = recording(folder / "input") if callable(recording) else recording
            arguments = [*command, str(source), "--map", str(map)]
            flown = self._fly(arguments, source, truth, folder / "run")
            return flown if flown.cost.warm else self._fly(arguments, source, truth, folder / "run")

        if map is not None:
            self.workspace.once(key, Flown, measure)

    def _fly(self, arguments: list[str], recording: Path, truth: Path, out: Path) -> Flown:
        reference_ms, true_poses = self._reference_ms(recording), read_trajectory(truth)
        watcher = _Watcher(out)
        cost = self._run([*arguments, "--out", out], out.parent, watcher)
        run = read_run(out)
        if not len(run.stamps_ns):
            raise CommandError(f"no image of {recording} could be read")
        first_pose_s = (watcher.first_pose_s or cost.wall_s) if len(run.trajectory) else None
        stages = {name: _stage_time(ms) for name, ms in run.times_ms.items() if (ms >= 0).any()}
        trace = watcher.trace[:: len(watcher.trace) // _TRACE_POINTS + 1]
        images, score = len(run.stamps_ns), score_run(run, true_poses)
        return Flown(cost, images, str(truth), score, reference_ms, first_pose_s, stages, trace)

    def _run(
        self,
        arguments: Sequence[str | Path],
        folder: Path,
        watch: Callable[[Sample], None] | None = None,
    ) -> Cost:
        return run_command([*arguments, *self._options, "--force"], folder / "log.txt", watch)

    def _reference_ms(self, recording: Path) -> float | None:
        if not has_reference_call():
            return None
        for event in open_recording(recording, settings=self.settings.input).events():
            if isinstance(event, StoredFrame) and (frame := event.decode()):
                return reference_call_ms(frame.images[0], _REFERENCE_CALLS)
        raise InputError(f"no image of {recording} can be read")


class _Watcher:
    """Follows a run's files as they grow."""

    def __init__(self, out: Path) -> None:
        self._poses, self._frames = out / TRAJECTORY, out / FRAMES
        self._poses.unlink(missing_ok=True)
        self._frames.unlink(missing_ok=True)
        self._bytes = self._lines = 0
        self.first_pose_s: float | None = None
        self.trace: list[tuple[int, float, float]] = []

    def __call__(self, sample: Sample) -> None:
        if not self._frames.exists():
            return
        if self.first_pose_s is None and self._poses.stat().st_size:
            self.first_pose_s = sample.wall_s
        with self._frames.open("rb") as file:
            file.seek(self._bytes)
            fresh = file.read()
        self._bytes += len(fresh)
        if lines := fresh.count(b"\n"):
            self._lines += lines
            self.trace.append((self._lines - 1, sample.cpu_s, sample.resident_mb))


def _stage_time(times_ms: Array) -> StageTime:
    ran = times_ms[np.isfinite(times_ms)]
    figures = ran.mean(), ran.std(), *np.percentile(ran, [50, 99])
    return StageTime(len(ran), *map(float, figures))
