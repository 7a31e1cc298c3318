"""The experiments on the Vicon-room flights."""

import math
from collections.abc import Sequence
from functools import partial
from pathlib import Path

from gmmloc_ros.arrays import Pose
from gmmloc_ros.benchmark.bench import SINGLE_IMAGES, Bench
from gmmloc_ros.benchmark.dataset import Dataset, excerpt
from gmmloc_ros.benchmark.seeding import FittingCost, SeedingTimes, measure_fitting, time_seeding
from gmmloc_ros.config.variants import DEFAULT_VARIANT, VARIANTS
from gmmloc_ros.geometry.rig import Rig
from gmmloc_ros.io.calibrations.rigs import read_calibration
from gmmloc_ros.io.trajectories.files import read_trajectory
from gmmloc_ros.maps.storage import load_map

STEREO = "stereo"
ROWS = (*VARIANTS, SINGLE_IMAGES, STEREO)
PARTIAL_FLIGHT, PARTIAL_ANGLE_DEG = "V1_01", 60.0
PARTIAL_ROWS = (("scan", DEFAULT_VARIANT), ("scan", "hloc+T"), ("no_scan", DEFAULT_VARIANT))


def accuracy(
    bench: Bench, dataset: Dataset, flights: Sequence[str], rows: Sequence[str], every: int
) -> None:
    """Each row on each flight, in its room's map. Single images are taken at `every` so many."""
    for name in flights:
        map, recording = room_map(bench, dataset, name[:2]), dataset.flight(name)
        for row in rows:
            if row == STEREO and not dataset.is_stereo(name):
                continue
            sampled = partial(excerpt, recording, lambda number, _: number % every == 0)
            bench.fly(
                f"accuracy/{name}/{row}",
                sampled if row == SINGLE_IMAGES else recording,
                _orb_map(bench, dataset, name[:2]) if row == "ORB-Loc" else map,
                dataset.truth(name),
                DEFAULT_VARIANT if row == STEREO else row,
                [f"input.stereo={row == STEREO}", f"input.camera={dataset.camera(name)}"],
            )


def partial_map(bench: Bench, dataset: Dataset) -> None:
    """Map only part of the room, and fly through all of it."""
    query, truth = dataset.flight(PARTIAL_FLIGHT), dataset.truth(PARTIAL_FLIGHT)
    for kind, variant in PARTIAL_ROWS:
        scan = dataset.scan(PARTIAL_FLIGHT[:2]) if kind == "scan" else None
        map = bench.build(f"maps/partial_{kind}", partial(facing_first_heading, dataset), scan)
        bench.fly(f"partial/{kind}/{variant}", query, map, truth, variant, ["input.stereo=False"])


def facing_first_heading(dataset: Dataset, target: Path) -> Path:
    """The mapping flight's images that face the way the partial map's query flight starts."""
    name = f"{PARTIAL_FLIGHT[:2]}_02"
    start = read_trajectory(dataset.truth(PARTIAL_FLIGHT)).map_from_body[0]
    first = _heading(start, read_calibration(dataset.flight(PARTIAL_FLIGHT)))
    poses, rig = read_trajectory(dataset.truth(name)), read_calibration(dataset.flight(name))

    def faces_that_way(_: int, stamp_ns: int) -> bool:
        if (pose := poses.at(stamp_ns)) is None:
            return False
        return math.cos(_heading(pose, rig) - first) >= math.cos(math.radians(PARTIAL_ANGLE_DEG))

    return excerpt(dataset.flight(name), faces_that_way, target)


def seeding(bench: Bench, dataset: Dataset, rooms: Sequence[str]) -> None:
    """Ray casting against projection, from the map's keyframes; and fitting the scan alone."""

    def time_both(path: Path, _: Path) -> SeedingTimes:
        map = load_map(path)
        assert map.mixture is not None
        camera, poses = map.structure.cameras[0], map.structure.keyframe_poses
        return time_seeding(map.mixture, camera, poses, bench.settings)

    def fit(scan: Path, _: Path) -> FittingCost:
        return measure_fitting(scan, bench.settings)

    for room in rooms:
        if path := room_map(bench, dataset, room):
            bench.workspace.once(f"seeding/{room}/rays", SeedingTimes, partial(time_both, path))
        bench.workspace.once(f"seeding/{room}/fit", FittingCost, partial(fit, dataset.scan(room)))


def room_map(bench: Bench, dataset: Dataset, room: str) -> Path | None:
    return bench.build(f"maps/{room}", dataset.mapping(room), dataset.scan(room))


def _orb_map(bench: Bench, dataset: Dataset, room: str) -> Path | None:
    return bench.build(f"maps/{room}_orb", dataset.mapping(room), None, ["--features", "orb"])


def _heading(map_from_body: Pose, rig: Rig) -> float:
    """The direction of the first camera's axis in the horizontal plane."""
    x, y = (map_from_body @ rig.cameras[0].body_from_camera)[:2, 2]
    return math.atan2(y, x)
