"""Odometry with no map, before the first fix, and in the wrong map."""

from dataclasses import replace

import numpy as np
import pytest

from gmmloc_ros.geometry.poses import separation
from gmmloc_ros.messages import Fix, Frame, Health, Reason, State
from gmmloc_ros.relocalizer.relocalizer import Relocalizer
from gmmloc_ros.simulation.flight import AT_REST, Flight
from gmmloc_ros.simulation.recording import START_NS, SimulatedRecording
from gmmloc_ros.simulation.room import make_room
from gmmloc_ros.simulation.sensors import make_rig


def test_one_camera_and_an_imu_start_in_motion(fly, events, flight):
    run = fly(events, map=None)
    drift, steps = run.odometry_errors(flight.pose)
    assert run.with_odometry[run.during(2.1)].all() and not run.posed.any()
    assert drift.max() < 0.08 and steps.max() < 0.02
    last = run.estimates[-1]
    assert (last.state, last.reason, last.health) == (
        State.INITIALIZING,
        Reason.NO_FIX,
        Health.GOOD,
    )
    true_up = flight.pose(last.stamp_ns)[2, :3]
    assert np.linalg.norm(last.odometry.odom_from_body[2, :3] - true_up) < 0.02


@pytest.mark.parametrize(
    "path", [AT_REST, Flight(reach=0.0, period_s=20.0)], ids=["still", "turning"]
)
def test_a_vehicle_that_stays_in_one_place_does_so_in_odom(fly, room, decoded, path):
    recording = SimulatedRecording(room, path, duration_s=6.0, rate_hz=10.0)
    run = fly(decoded(recording), map=None)
    assert run.with_odometry[run.during(0.5 if path is AT_REST else 2.2)].all()
    assert run.odometry_errors(recording.pose)[0].max() < (0.02 if path is AT_REST else 0.1)


@pytest.mark.parametrize("has_imu", [True, False])
def test_a_stereo_camera_starts_at_once(fly, flight, decoded, has_imu):
    recording = replace(flight, rig=make_rig(stereo=True), duration_s=3.0, has_imu=has_imu)
    run = fly(decoded(recording), map=None, rig=recording.rig)
    assert run.with_odometry[1:].all() and run.estimates[-1].inertial == has_imu
    assert run.odometry_errors(flight.pose)[0].max() < 0.05


def test_one_camera_alone_has_no_scale_and_so_no_odometry(fly, events):
    run = fly([event for event in events if isinstance(event, Frame)][:50], map=None)
    assert {estimate.health for estimate in run.estimates} == {Health.NONE}


def test_the_wrong_map_gives_odometry_no_pose_and_few_queries(fly, decoded, monkeypatch):
    asked, relocalize = [], Relocalizer.relocalize
    monkeypatch.setattr(Relocalizer, "relocalize", lambda s, q: asked.append(q) or relocalize(s, q))
    elsewhere = SimulatedRecording(make_room(seed=7), duration_s=5.0)
    run = fly(decoded(elsewhere))
    assert not run.posed.any() and run.with_odometry[run.during(2.1)].all()
    assert sum(query.stamp_ns > START_NS + 3e9 for query in asked) <= 6


def test_a_late_fix_places_the_track_without_moving_the_odometry(fly, events, flight, monkeypatch):
    relocalize = Relocalizer.relocalize

    def late(self, query):
        return relocalize(self, query) if query.stamp_ns > START_NS + 3e9 else Fix.not_found(query)

    monkeypatch.setattr(Relocalizer, "relocalize", late)
    run = fly(events)
    assert not run.posed[run.during(0, 3)].any() and run.posed[run.during(3.5)].all()
    assert run.worst_m < 0.02 and run.odometry_errors(flight.pose)[1].max() < 0.02
    last = run.estimates[-1]
    map_from_body = last.odometry.map_from_odom @ last.odometry.odom_from_body
    assert max(separation(map_from_body, last.motion.map_from_body)) < 1e-6


def test_a_tentative_fix_gives_a_pose_once_later_images_bear_it_out(fly, events, monkeypatch):
    relocalize = Relocalizer.relocalize
    monkeypatch.setattr(
        Relocalizer, "relocalize", lambda s, q: replace(relocalize(s, q), tentative=1)
    )
    run = fly(events)
    first = np.flatnonzero(run.posed)[0]
    assert first >= np.flatnonzero(run.with_odometry)[0] + 4
    assert run.posed[first:].all() and run.worst_m < 0.02
    assert not fly(events, tracker__confirming_extent_m=20.0).posed.any()
