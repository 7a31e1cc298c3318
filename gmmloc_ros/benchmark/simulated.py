"""The experiments in simulated rooms: one flight, a map ten times as large, and a long flight."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from gmmloc_ros.benchmark.bench import SINGLE_IMAGES, Bench
from gmmloc_ros.benchmark.dataset import excerpt
from gmmloc_ros.simulation.files import (
    TRUTH_FILE,
    Dataset,
    mapping_recording,
    write_dataset,
    write_euroc,
    write_scan,
)
from gmmloc_ros.simulation.flight import MAPPING_FLIGHT
from gmmloc_ros.simulation.recording import SimulatedRecording
from gmmloc_ros.simulation.room import ROOM_SIZE_M, make_room

_WALL_M = 0.3
_VISIT_INTERVAL_S = 2 * MAPPING_FLIGHT.period_s
_VISIT_S, _TIMED_S = 3.0, 60.0
_FLIGHT_S = 30.0
_EVERY = 5
_ROOMS_AT_FULL_RATE = 25  # a longer tour gives fewer single images for each room
_TIMED_SINGLE_IMAGES = 48


def one_flight(bench: Bench, variants: Sequence[str], every: int) -> None:
    """The speed of this machine, with no data to fetch."""
    inputs = Dataset.within(bench.workspace.folder / "single/input")
    bench.workspace.once("single/input", float, _write_flight)
    map = bench.build("single/map", inputs.mapping, inputs.scan)
    some = partial(excerpt, inputs.query, lambda number, _: number % every == 0)
    for variant in variants:
        recording = some if variant == SINGLE_IMAGES else inputs.query
        bench.fly(f"single/{variant}", recording, map, inputs.truth, variant)


def scale(bench: Bench, rooms: int) -> None:
    """One flight in a map of its room and in a map of them all; then a visit to every room.

    In the small map the visits to the other rooms must give no pose.
    """
    inputs = bench.workspace.folder / "scale/input"
    bench.workspace.once("scale/input", int, partial(_write_building, rooms))
    flight, tour = inputs / "flight", inputs / "tour"
    tour_stride = _EVERY * math.ceil(rooms / _ROOMS_AT_FULL_RATE)
    some = partial(excerpt, tour, lambda number, _: number % tour_stride == 0)
    few = partial(
        excerpt, flight, lambda n, _: n % _EVERY == 0 and n < _EVERY * _TIMED_SINGLE_IMAGES
    )
    maps = {
        size: bench.build(f"scale/{size}/map", inputs / size, inputs / f"{size}.ply")
        for size in ("small", "large")
    }
    # Runs whose times are compared follow each other, so that the machine's load is alike.
    for size, map in maps.items():
        bench.fly(f"scale/{size}/flight", flight, map, flight / TRUTH_FILE)
    for size, map in maps.items():
        bench.fly(f"scale/{size}/images", few, map, flight / TRUTH_FILE, SINGLE_IMAGES)
    bench.fly("scale/large/tour", tour, maps["large"], tour / TRUTH_FILE)
    for size, map in maps.items():
        bench.fly(f"scale/{size}/tour_images", some, map, tour / TRUTH_FILE, SINGLE_IMAGES)


def soak(bench: Bench, minutes: float) -> None:
    """Lap after lap. Part of the room is unmapped, so temporal landmarks keep coming and going."""
    inputs = Dataset.within(bench.workspace.folder / "soak/input")
    bench.workspace.once("soak/input", float, partial(_write_laps, minutes))
    map = bench.build("soak/map", inputs.mapping, inputs.scan)
    bench.fly("soak/flight", inputs.query, map, inputs.truth)


def _write_flight(folder: Path) -> float:
    write_dataset(folder, _FLIGHT_S)
    return _FLIGHT_S


def _write_building(count: int, folder: Path) -> int:
    length, width = np.add(ROOM_SIZE_M[:2], _WALL_M)
    rooms = [make_room(n, (n // 2 * length, n % 2 * width, 0)) for n in range(count)]
    mappings = [
        replace(mapping_recording(room), start_s=n * _VISIT_INTERVAL_S)
        for n, room in enumerate(rooms)
    ]
    for size, used in (("small", 1), ("large", count)):
        write_euroc(mappings[:used], folder / size, with_truth=True)
        write_scan(np.concatenate([room.scan() for room in rooms[:used]]), folder / f"{size}.ply")
    visits = [
        SimulatedRecording(room, duration_s=_VISIT_S, start_s=n * (_VISIT_S + 1))
        for n, room in enumerate(rooms)
    ]
    write_euroc(visits, folder / "tour", with_truth=True)
    write_euroc(
        SimulatedRecording(rooms[0], duration_s=_TIMED_S), folder / "flight", with_truth=True
    )
    return count


def _write_laps(minutes: float, folder: Path) -> float:
    write_dataset(folder, 60 * minutes, mapped_share=0.375, box_moved=True)
    return minutes
