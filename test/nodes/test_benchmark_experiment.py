"""The experiment `nodes`, on a short flight and in one way."""

import pytest

from gmmloc_ros.benchmark import ros, tables
from gmmloc_ros.benchmark.bench import Bench, Flown
from gmmloc_ros.benchmark.workspace import Workspace
from gmmloc_ros.config import Settings
from gmmloc_ros.errors import DependencyError


def test_without_ros_the_experiment_says_what_to_install(monkeypatch):
    monkeypatch.setattr(ros, "find_spec", lambda name: None)
    with pytest.raises(DependencyError, match=r"gmmloc_ros\[ros\]"):
        ros.require_ros()


def test_one_run_gives_the_nodes_ratio_to_offline(simulated, simulated_map, tmp_path, monkeypatch):
    pytest.importorskip("rclpy", reason="there is no ROS 2, nor its wheels")
    monkeypatch.setattr(ros, "RUNS", [(ros.RECORDING, "composed")])
    monkeypatch.setattr("gmmloc_ros.benchmark.bench.has_reference_call", lambda: False)
    workspace = Workspace(tmp_path, {}, False, print)
    flight = ros.Flight(simulated.query, simulated_map, simulated.truth)
    ros.compare(Bench(workspace, Settings(), ()), ros.RECORDING, flight)
    run = workspace.load("nodes/recording/composed", ros.NodeRun)
    offline = workspace.load("nodes/recording/offline", Flown)
    assert run.first_pass.recall_percent > 0 and run.first_pass.wrong == 0
    assert f"| {run.cpu_ms_per_image['composed'] / offline.cpu_ms:.2f} " in tables.render(workspace)
