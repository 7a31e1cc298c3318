"""Filling Numba's cache ahead of the first run."""

import tempfile
from dataclasses import replace
from pathlib import Path

from gmmloc_ros.api.building import build_map
from gmmloc_ros.config import Settings
from gmmloc_ros.maps.storage import load_map
from gmmloc_ros.pipeline import Pipeline
from gmmloc_ros.progress import Progress, silent
from gmmloc_ros.simulation.files import mapping_recording, write_euroc, write_scan
from gmmloc_ros.simulation.room import make_room

_MAPPED_S = 3.0
_SCAN_SPACING_M = 0.06


def compile_ahead(progress: Progress = silent) -> None:
    """Map a corner of a simulated room, and warm every stage up in that map."""
    room = make_room()
    flight = replace(mapping_recording(room), duration_s=_MAPPED_S)
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        write_euroc(flight, folder / "mapping", with_truth=True, progress=progress)
        write_scan(room.scan(_SCAN_SPACING_M), folder / "scan.ply")
        build_map(folder / "mapping", folder / "map", scan=folder / "scan.ply", progress=progress)
        progress("Compiling the stages", 0, 0)
        Pipeline(load_map(folder / "map"), flight.rig, Settings()).warm_up()
