"""Beyond the visual map, the scan's planes hold the pose as far as they can."""

from dataclasses import replace

import numpy as np
import pytest

from gmmloc_ros.mapping.editing import select_rows
from gmmloc_ros.messages import Frame, Seeds
from gmmloc_ros.simulation.flight import Flight
from gmmloc_ros.simulation.recording import SimulatedRecording
from gmmloc_ros.tracker.filter.map_update import drifted
from gmmloc_ros.tracker.filter.posterior import posterior
from gmmloc_ros.tracker.filter.scan_update import with_planes
from gmmloc_ros.tracker.filter.temporal_landmarks import UNTESTED
from gmmloc_ros.tracker.filter.temporal_update import map_points


@pytest.fixture(scope="module")
def partial_map(room_map):
    """Only the keyframes that face the +x wall, as flights do at first."""
    whole = room_map.structure
    facing = whole.keyframe_poses[:, 0, 2] > np.cos(np.radians(25))
    everything = np.ones(len(whole.landmark_points), bool)
    return replace(room_map, structure=select_rows(whole, facing, everything, 15))


@pytest.fixture(scope="module")
def images(room, decoded):
    """With no IMU, so that the odometry drifts within a short flight."""
    events = decoded(SimulatedRecording(room, duration_s=7.5))
    return [event for event in events if isinstance(event, Frame)]


@pytest.fixture(scope="module")
def with_scan(fly, images, partial_map):
    return fly(images, partial_map)


def test_the_scan_halves_the_error_beyond_the_map(fly, images, partial_map, with_scan):
    without = fly(images, replace(partial_map, mixture=None))
    beyond = with_scan.during(3.5)
    assert with_scan.posed[beyond].all()
    assert with_scan.errors_m[beyond].mean() < np.nanmean(without.errors_m[beyond]) / 2
    assert np.mean(with_scan.sigmas_off[beyond] < 3) >= 0.95


def test_a_corridor_corrects_drift_across_it_and_leaves_its_length_uncertain(with_scan, flight):
    estimator = with_scan.pipeline.tracker._estimator
    state, stamp_ns = estimator.track.state, estimator.track.stamp_ns
    rows, points = map_points(state)
    random = np.random.default_rng(0)
    angles = random.integers(4, size=len(rows)) * np.pi / 2
    normals = np.column_stack([random.normal(0, 0.03, len(rows)), np.cos(angles), np.sin(angles)])
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    drift = np.array([0, 0.08, 0])
    seeds = Seeds(
        0, 0, state.landmarks.ids[rows], points + drift, normals, np.full(len(rows), 2e-3)
    )
    untested = state.landmarks._replace(on_scan=np.full(state.landmarks.size, UNTESTED))
    state = drifted(replace(state, landmarks=untested), 0.0, 0.05)

    before, after = (
        posterior(each, flight.rig, stamp_ns, estimator.prior_sigmas)
        for each in (state, with_planes(state, seeds, 0.0))
    )
    attitude = after.pose[:3, :3]
    along, across, _ = np.sqrt(np.diagonal(attitude @ after.covariance[3:, 3:] @ attitude.T))
    assert along > 0.047 and across < 0.015
    assert after.pose[:3, 3] - before.pose[:3, 3] == pytest.approx(drift, abs=0.01)


def test_turning_on_the_spot_keeps_the_track_with_one_camera(fly, decoded, room, partial_map):
    turning = SimulatedRecording(room, Flight(period_s=6.0, reach=0.0), duration_s=3.0)
    run = fly(decoded(turning), partial_map, truth=turning.pose)
    assert run.posed.all() and run.worst_m < 0.05
    assert not len(run.estimates[-1].prior_pixels)
