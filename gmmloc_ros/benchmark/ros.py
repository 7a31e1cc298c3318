"""The experiment `nodes`: what running as ROS nodes costs, and how they bear other work.

The nodes' own benchmark does the measuring, in a process of its own, so nothing here imports ROS.
"""

import subprocess
import sys
from dataclasses import dataclass, replace
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

from pydantic import TypeAdapter

from gmmloc_ros.benchmark.bench import Bench
from gmmloc_ros.benchmark.process import CommandError
from gmmloc_ros.errors import DependencyError
from gmmloc_ros.evaluation.score import Accuracy
from gmmloc_ros.runs.files import SETTINGS
from gmmloc_ros.simulation.files import (
    Dataset,
    mapping_recording,
    write_dataset,
    write_euroc,
    write_scan,
    write_truth,
)
from gmmloc_ros.simulation.recording import SimulatedRecording
from gmmloc_ros.simulation.room import make_room
from gmmloc_ros.simulation.sensors import make_rig

RECORDING, REALSENSE = "recording", "realsense"
WAYS = {
    "five": (),
    "composed": ("--composed",),
    "loaded": ("--load", "1"),
    "overloaded": ("--load", "3"),
}
"""The options of the nodes' benchmark. One busy loop takes half of a core that a node wants."""
RUNS = [(RECORDING, way) for way in ("five", "composed", "loaded")]
RUNS += [(REALSENSE, way) for way in ("five", "loaded", "overloaded")]
_FLIGHT_S = 20.0


class Flight(NamedTuple):
    """`map` is None if it could not be built."""

    recording: Path
    map: Path | None
    truth: Path


@dataclass(frozen=True)
class NodeRun:
    """Part of what the nodes' benchmark prints. Each process has an entry, and so has "all"."""

    images: int
    tracked_images: int
    shed: list[str]
    rate: float
    images_per_s: float
    first_pass: Accuracy
    latency_ms: dict[str, float]
    longest_odometry_gap_ms: float
    cpu_ms_per_image: dict[str, float]
    pss_mb: dict[str, float]
    peak_mb: dict[str, float]


def require_ros() -> None:
    if sys.platform != "linux" or find_spec("rclpy") is None:
        raise DependencyError(
            "the experiment 'nodes' needs Linux and rclpy: source ROS 2, or install gmmloc_ros[ros]"
        )


def nodes(bench: Bench, given: Flight | None) -> None:
    """The given flight, or else a simulated one; then one with a RealSense's streams."""
    compare(bench, RECORDING, given or _simulated(bench, RECORDING))
    compare(bench, REALSENSE, _simulated(bench, REALSENSE))


def _simulated(bench: Bench, name: str) -> Flight:
    inputs = Dataset.within(bench.workspace.folder / f"nodes/{name}/input")
    write = _write_realsense if name == REALSENSE else _write_mono
    bench.workspace.once(f"nodes/{name}/input", float, write)
    map = bench.build(f"nodes/{name}/map", inputs.mapping, inputs.scan)
    return Flight(inputs.query, map, inputs.truth)


def compare(bench: Bench, name: str, flight: Flight) -> None:
    """Offline first, which also compiles, and saves the settings that the nodes are given."""
    bench.fly(f"nodes/{name}/offline", *flight)
    settings = bench.workspace.folder / f"nodes/{name}/offline/run" / SETTINGS
    for way in [way for each, way in RUNS if each == name and settings.exists()]:
        options = "--config", str(settings), *WAYS[way]
        bench.workspace.once(f"nodes/{name}/{way}", NodeRun, partial(_run, flight, options))


def _run(flight: Flight, options: tuple[str, ...], folder: Path) -> NodeRun:
    command = [sys.executable, "-m", "gmmloc_ros.nodes.benchmark", str(flight.recording)]
    command += ["--map", str(flight.map), "--truth", str(flight.truth), *options]
    figures, log = folder / "figures.json", folder / "log.txt"
    with log.open("wb") as output:
        child = subprocess.Popen([*command, "--json", str(figures)], stdout=output, stderr=output)
    try:
        status = child.wait()
    finally:
        child.terminate()
        child.wait()
    if status:
        raise CommandError(f"the nodes' benchmark ended with status {status} (see {log})")
    return TypeAdapter(NodeRun).validate_json(figures.read_bytes())


def _write_mono(folder: Path) -> float:
    write_dataset(folder, _FLIGHT_S)
    return _FLIGHT_S


def _write_realsense(folder: Path) -> float:
    """A D435i's or D455's infrared pair as the preset has it, and its IMU at the fastest."""
    paths, room = Dataset.within(folder), make_room()
    rig = make_rig(stereo=True, width=848, height=480)
    query = SimulatedRecording(room, rig=rig, duration_s=_FLIGHT_S, rate_hz=30, imu_rate_hz=400)
    write_euroc(replace(mapping_recording(room), rig=rig), paths.mapping, with_truth=True)
    write_euroc(query, paths.query)
    write_truth(query.truth(), paths.truth)
    write_scan(room.scan(), paths.scan)
    return _FLIGHT_S
