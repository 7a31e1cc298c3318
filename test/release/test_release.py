"""What commit 6725357 released is still there. It may be added to, and need less.

Its topics and parameters are pinned in test/nodes/test_released_topics.py.
"""

import json
import os
import subprocess
import sys
from importlib import metadata
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest

import gmmloc_ros
from gmmloc_ros.nodes.launching.presets import PRESETS

HERE = Path(__file__).parent
ROOT = HERE.parents[1]
RELEASED = json.loads((HERE / "6725357.json").read_text())
NODES = "map_server", "relocalizer", "tracker", "seeder", "smoother", "player"
RUN_FILES = {
    "trajectory.tum",
    "frames.csv",
    "summary.json",
    "settings.yaml",
    "report.html",
    "matches.f32",
    "exhibits.npz",
    "score.json",
}
AXES = "x", "y", "z", "rx", "ry", "rz"
COLUMNS = [
    *("stamp_ns", "state", "inertial", "prior_matches", "temporal_matches"),
    *("tracker_ms", "relocalizer_ms", "seeder_ms", "smoother_ms"),
    *(f"cov_{row}_{column}" for place, row in enumerate(AXES) for column in AXES[place:]),
]


@pytest.fixture(scope="module")
def today():
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    command = sys.executable, HERE / "interface.py"
    return json.loads(subprocess.check_output(command, cwd=ROOT, env=environment))


def assert_old_calls_work(released, today):
    assert set(released["all"]) <= set(today["all"])
    assert set(today["required"]) <= set(released["required"])


def test_the_python_names_remain(today):
    assert set(RELEASED["names"]) <= set(today["names"])
    assert issubclass(gmmloc_ros.GmmlocError, Exception)


@pytest.mark.parametrize("name", RELEASED["functions"])
def test_a_function_takes_its_arguments_in_their_places(name, today):
    released, now = RELEASED["functions"][name], today["functions"][name]
    assert_old_calls_work(released, now)
    assert now["positional"][: len(released["positional"])] == released["positional"]


@pytest.mark.parametrize("name", RELEASED["results"])
def test_a_result_keeps_its_fields(name, today):
    assert set(RELEASED["results"][name]) <= set(today["results"][name])


@pytest.mark.parametrize("name", RELEASED["commands"])
def test_a_command_keeps_its_arguments_and_flags(name, today):
    released, now = RELEASED["commands"][name], today["commands"][name]
    assert_old_calls_work(released, now)
    assert set(now["switches"]) & set(released["all"]) == set(released["switches"])


@pytest.mark.parametrize("name", RELEASED["launch"])
def test_a_launch_file_keeps_its_arguments(name, today):
    assert_old_calls_work(RELEASED["launch"][name], today["launch"][name])


def test_the_camera_presets_remain():
    assert {"d435i", "d455", "zed", "zed2", "zed2i", "zedm", "zedx", "oakd"} <= set(PRESETS)


def test_every_setting_and_variant_is_still_accepted():
    for name, values in RELEASED["settings"].items():
        for value in values:
            assert isinstance(gmmloc_ros.load_settings(None, {name: value}), gmmloc_ros.Settings)
    for variant in RELEASED["variants"]:
        assert isinstance(gmmloc_ros.load_settings(variant=variant), gmmloc_ros.Settings)


def test_state_has_the_same_four_values(today):
    assert sorted(today["states"]) == sorted(RELEASED["states"])


@pytest.mark.parametrize("name", ["gmmloc", *(f"gmmloc_{node}" for node in NODES)])
def test_an_executable_remains(name):
    assert callable(metadata.distribution("gmmloc_ros").entry_points[name].load())


def test_the_nodes_benchmark_keeps_its_flags():
    pytest.importorskip("rclpy", reason="there is no ROS 2, nor its wheels")
    command = sys.executable, "-m", "gmmloc_ros.nodes.benchmark", "--help"
    usage = subprocess.check_output(command, cwd=ROOT, text=True)
    assert all(flag in usage for flag in ("-map", "-truth", "-minutes", "-rate"))


def test_the_dds_profile_is_where_the_manual_said():
    profile = ElementTree.parse(Path(gmmloc_ros.__file__).parent / "nodes/fastdds.xml")
    assert profile.find(".//{*}participant") is not None


@pytest.fixture(scope="module")
def released_map(shared):
    return shared / "data/maps/MH_05_format_1"


@pytest.fixture(scope="module")
def run(shared, released_map, tmp_path_factory):
    out, euroc = tmp_path_factory.mktemp("released"), shared / "data/euroc"
    gmmloc_ros.localize(euroc / "MH_05_query", released_map, out)
    gmmloc_ros.evaluate(out, euroc / "truth/MH_05_query.csv")
    return out


def test_a_map_of_format_1_opens_and_exports(released_map, tmp_path):
    info = gmmloc_ros.map_info(released_map)
    assert (info.format_version, info.keyframes, info.landmarks) == (1, 56, 6470)
    written = {Path(path).name for path in gmmloc_ros.export_map(released_map, tmp_path / "model")}
    assert written >= {"cameras.bin", "images.bin", "points3D.bin", "landmarks.ply"}


def test_a_map_of_format_1_localizes(run):
    score = json.loads((run / "score.json").read_text())["unaligned"]
    assert score["recall_percent"] >= 99 and score["wrong"] == 0 and score["mean_cm"] < 1


def test_a_run_keeps_its_files_and_columns(run):
    assert {path.name for path in run.iterdir()} >= RUN_FILES
    header, *rows = (line.split(",") for line in (run / "frames.csv").read_text().splitlines())
    assert header[: len(COLUMNS)] == COLUMNS
    assert len(rows) == 526 and {row[1] for row in rows} <= set(RELEASED["states"])
    assert np.loadtxt(run / "trajectory.tum").shape[1] == 8
    summary = json.loads((run / "summary.json").read_text())
    assert set(summary) >= set(RELEASED["results"]["RunSummary"])
