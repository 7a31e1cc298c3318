"""Writes the tiny simulated map of the current format version, which every release must open.

Run it once when the version rises, and keep the older maps:

    .venv/bin/python test/make_map_fixture.py
"""

import tempfile
from pathlib import Path

import gmmloc_ros
from gmmloc_ros.maps.storage import FORMAT_VERSION
from gmmloc_ros.simulation.files import write_euroc, write_scan
from gmmloc_ros.simulation.flight import FACING_FLIGHT
from gmmloc_ros.simulation.recording import SimulatedRecording
from gmmloc_ros.simulation.room import make_room
from gmmloc_ros.simulation.sensors import make_rig

SMALL = {"features.max_keypoints": 80, "scan.voxel_m": 0.5, "scan.spacing_m": 0.08}


def main():
    room, rig = make_room(), make_rig(stereo=True, width=320, height=240)
    flight = SimulatedRecording(room, FACING_FLIGHT, rig, duration_s=3.0, rate_hz=1.0)
    with tempfile.TemporaryDirectory() as name:
        recording = write_euroc(flight, Path(name) / "flight", with_truth=True)
        write_scan(room.scan(), Path(name) / "scan.ply")
        gmmloc_ros.build_map(
            recording,
            Path(__file__).parent / "data" / f"map_format_{FORMAT_VERSION}",
            scan=Path(name) / "scan.ply",
            settings=gmmloc_ros.load_settings(overrides=SMALL),
            force=True,
        )


if __name__ == "__main__":
    main()
