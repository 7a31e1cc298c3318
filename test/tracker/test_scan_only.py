"""The scan alone finds the vehicle and holds its pose, or says that it cannot."""

from dataclasses import replace

import numpy as np
import pytest

from gmmloc_ros.geometry.poses import retract
from gmmloc_ros.maps.structure import VisualStructure
from gmmloc_ros.messages import Frame
from gmmloc_ros.simulation.recording import START_NS

OFF = np.array([0.1, -0.1, 0.1, 0.17, -0.17, 0.17])  # 10 degrees and 30 cm


@pytest.fixture(scope="module")
def scan_map(room_map):
    return replace(room_map, structure=VisualStructure.empty())


@pytest.fixture(scope="module")
def start(flight):
    return retract(flight.pose(START_NS), OFF)


def assert_found(run, by_s, within_m):
    assert run.posed[run.during(by_s)].all()
    assert run.worst_m < within_m
    assert np.mean(run.sigmas_off[run.posed] < 3) >= 0.95


def test_a_rough_start_gives_a_pose_once_the_scan_bears_it_out(fly, events, scan_map, start):
    run = fly(events, scan_map, start=start)
    assert not run.posed[run.during(0, 0.3)].any()
    assert_found(run, by_s=4.5, within_m=0.05)


def test_with_no_start_the_whole_scan_is_searched(fly, events, scan_map):
    assert_found(fly(events, scan_map), by_s=4.5, within_m=0.05)


def test_with_no_imu_the_scan_gives_the_scale(fly, events, scan_map, start):
    images = [event for event in events if isinstance(event, Frame)]
    assert_found(fly(images, scan_map, start=start), by_s=3.5, within_m=0.08)


def test_a_start_at_the_wrong_wall_gives_no_wrong_pose(fly, events, scan_map, flight):
    turned = np.diag([-1.0, -1, 1, 1]) @ flight.pose(START_NS)
    run = fly(events, scan_map, start=turned)
    assert run.with_odometry[-1]
    assert not (run.errors_m > 0.05).any()
