"""A simulated quadrotor on the five nodes' `odometry`, as `gmmloc demo --fly` flies it."""

import os
from pathlib import Path

import pytest

pytest.importorskip("rclpy", reason="there is no ROS 2, nor its wheels")

from gmmloc_ros.cli.demo_flight import map_a_part
from gmmloc_ros.nodes.navigator import running_nodes
from gmmloc_ros.simulation.closed_loop import fly, vehicle_rig


def test_it_takes_off_unfound_leaves_the_map_loses_two_nodes_and_hovers(
    room, tmp_path, monkeypatch
):
    monkeypatch.setenv("PYTHONPATH", str(Path(__file__).parents[2]), prepend=os.pathsep)
    rig = vehicle_rig()
    with running_nodes(map_a_part(room, tmp_path), rig, tmp_path / "logs") as navigator:
        log = fly(room, rig, navigator)
    assert 2.5 < log.first_fix_s < 8
    assert log.route_error_m < 0.15
    assert log.hover_error_m < 0.03
