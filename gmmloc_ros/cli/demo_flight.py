"""`demo --fly`."""

from contextlib import AbstractContextManager, nullcontext
from importlib.util import find_spec
from pathlib import Path

from gmmloc_ros.api.building import build_map
from gmmloc_ros.cli.console import say, showing_progress
from gmmloc_ros.config import Settings
from gmmloc_ros.errors import GmmlocError
from gmmloc_ros.geometry.rig import Rig
from gmmloc_ros.maps.storage import load_map
from gmmloc_ros.progress import Progress, silent
from gmmloc_ros.simulation import closed_loop
from gmmloc_ros.simulation.files import partial_mapping, write_euroc, write_scan
from gmmloc_ros.simulation.navigator import PipelineNavigator
from gmmloc_ros.simulation.room import Room, make_room
from gmmloc_ros.threads import limit_threads

_SCAN_SPACING_M = 0.04


def demo_flight(out: Path) -> None:
    say("Simulating a room, and mapping a part of it (the first run also compiles)")
    room = make_room()
    rig = closed_loop.vehicle_rig()
    with showing_progress() as progress:
        map = map_a_part(room, out, progress)
    with _navigator(map, rig, out / "data" / "logs") as navigator, showing_progress() as progress:
        log = closed_loop.fly(room, rig, navigator, progress=progress)
    fix = "never" if log.first_fix_s is None else f"{log.first_fix_s:.1f} s after the take-off"
    say(f"First fix: {fix}")
    say(f"Route:     within {100 * log.route_error_m:.1f} cm")
    say(f"Hover:     within {100 * log.hover_error_m:.1f} cm")
    if (
        log.first_fix_s is None
        or log.route_error_m > closed_loop.MOST_ROUTE_ERROR_M
        or log.hover_error_m > closed_loop.MOST_HOVER_ERROR_M
    ):
        raise GmmlocError("the vehicle flew worse than it should, so this installation is faulty")


def map_a_part(room: Room, out: Path, progress: Progress = silent) -> Path:
    flights = partial_mapping(room, closed_loop.MAPPED_SHARE)
    mapping = write_euroc(flights, out / "data" / "mapping", with_truth=True, progress=progress)
    scan = out / "data" / "scan.ply"
    write_scan(room.scan(_SCAN_SPACING_M), scan)
    build_map(mapping, out / "map", scan=scan, force=True, progress=progress)
    return out / "map"


def _navigator(map: Path, rig: Rig, logs: Path) -> AbstractContextManager[closed_loop.Navigator]:
    killed = "the relocalizer and the smoother are killed on the way"
    if find_spec("rclpy") is None:
        say(f"Flying on the stages' odometry in one process, as there is no ROS; {killed}")
        limit_threads(1)
        return nullcontext(PipelineNavigator(load_map(map), rig, Settings()))
    from gmmloc_ros.nodes.navigator import running_nodes

    say(f"Flying on the five nodes' odometry; {killed}")
    return running_nodes(map, rig, logs)
