"""Recordings and maps that many tests share. Each is made once, and must not be changed."""

from pathlib import Path

import pytest

import gmmloc_ros

SLOW_FIXTURES = {"simulated", "mh05_map", "stills_map", "released_map", "graph", "module_graph"}
SLOW_PLACES = (
    "benchmark/",
    "checks/",
    "cli/test_demo.py",
    "mapping/",
    "nodes/test_closed_loop.py",
    "simulation/",
    "test_real_flights.py",
    "test_warm_up.py",
)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Mark what renders a flight, builds a map or starts nodes, for `make test-quick` to skip."""
    for item in items:
        place = item.path.relative_to(Path(__file__).parent).as_posix()
        if place.startswith(SLOW_PLACES) or SLOW_FIXTURES & set(item.fixturenames):
            item.add_marker(pytest.mark.slow)


@pytest.fixture(scope="session")
def shared():
    """The folder of real recordings and sample files beside the checkout."""
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not (folder / "data").is_dir():
        pytest.skip(f"the real recordings and sample files are not at {folder}")
    return folder


@pytest.fixture(scope="session")
def write_tum():
    from gmmloc_ros.io.trajectories.files import tum_line

    def write(path, poses):
        lines = map(tum_line, poses.stamps_ns, poses.map_from_body)
        path.write_text("".join(f"{line}\n" for line in lines))

    return write


@pytest.fixture(scope="session")
def room():
    """The room of `simulated` and `simulated_map`, for further flights through it."""
    from gmmloc_ros.simulation.room import make_room

    return make_room()


@pytest.fixture(scope="session")
def simulated(tmp_path_factory):
    """Paths `.mapping` (48 stereo pairs), `.query` (120 mono images), `.truth` and `.scan`."""
    from gmmloc_ros.simulation.files import write_dataset

    return write_dataset(tmp_path_factory.mktemp("simulated"))


@pytest.fixture(scope="session")
def simulated_map(simulated, tmp_path_factory):
    return _built_map(tmp_path_factory, simulated.mapping, scan=simulated.scan)


@pytest.fixture(scope="session")
def mh05_map(shared, tmp_path_factory):
    return _built_map(tmp_path_factory, shared / "data/euroc/MH_05_map")


@pytest.fixture(scope="session")
def stills_map(shared, tmp_path_factory):
    euroc = shared / "data/euroc"
    return _built_map(tmp_path_factory, euroc / "V1_01_stills_map", scan=euroc / "v1.gmm")


def _built_map(tmp_path_factory, recording, **options):
    path = tmp_path_factory.mktemp("maps") / recording.name
    gmmloc_ros.build_map(recording, path, **options)
    return path
