"""The experiment `lost`: one flight in its room's map, and in a map that never shows it."""

from pathlib import Path

from gmmloc_ros.benchmark.bench import Bench
from gmmloc_ros.benchmark.dataset import ROOMS, Dataset
from gmmloc_ros.benchmark.paper import room_map
from gmmloc_ros.simulation.files import TRUTH_FILE, mapping_recording, write_euroc
from gmmloc_ros.simulation.recording import SimulatedRecording
from gmmloc_ros.simulation.room import make_room

SIMULATED = "simulated"
MAPS = "own", "other"
_FLIGHT_S = 60.0


def other_room(flight: str) -> str:
    return next(room for room in ROOMS if room != flight[:2])


def in_dataset(bench: Bench, dataset: Dataset, flight: str) -> None:
    maps = [room_map(bench, dataset, room) for room in (flight[:2], other_room(flight))]
    overrides = ["input.stereo=False", f"input.camera={dataset.camera(flight)}"]
    for name, map in zip(MAPS, maps, strict=True):
        recording, truth = dataset.flight(flight), dataset.truth(flight)
        bench.fly(f"lost/{flight}/{name}", recording, map, truth, overrides=overrides)


def in_simulation(bench: Bench) -> None:
    inputs = bench.workspace.folder / "lost/input"
    bench.workspace.once("lost/input", float, _write_rooms)
    maps = [bench.build(f"lost/maps/{name}", inputs / name, None) for name in MAPS]
    for name, map in zip(MAPS, maps, strict=True):
        bench.fly(
            f"lost/{SIMULATED}/{name}", inputs / "flight", map, inputs / "flight" / TRUTH_FILE
        )


def _write_rooms(folder: Path) -> float:
    for seed, name in enumerate(MAPS):
        write_euroc(mapping_recording(make_room(seed)), folder / name, with_truth=True)
    flight = SimulatedRecording(make_room(0), duration_s=_FLIGHT_S)
    write_euroc(flight, folder / "flight", with_truth=True)
    return _FLIGHT_S
