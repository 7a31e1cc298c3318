from dataclasses import replace

import numpy as np
import pytest

from gmmloc_ros.config import Settings
from gmmloc_ros.geometry.poses import separation
from gmmloc_ros.mapping.extension import join_structures
from gmmloc_ros.maps.storage import load_map
from gmmloc_ros.messages import Frame
from gmmloc_ros.relocalizer.relocalizer import Relocalizer, global_query
from gmmloc_ros.simulation.recording import SimulatedRecording
from gmmloc_ros.simulation.room import make_room


@pytest.fixture(scope="module")
def flight(room):
    return SimulatedRecording(room, duration_s=12.0, rate_hz=0.5)


def fixes(map, flight, change=lambda query: query):
    relocalizer = Relocalizer(map, flight.rig, Settings())
    frames = [flight.frame(stamp) for stamp in flight.stamps_ns.tolist()]
    return [relocalizer.relocalize(change(global_query(frame))) for frame in frames]


def shifted(structure, offset):
    poses = structure.keyframe_poses.copy()
    poses[:, :3, 3] += offset
    return replace(
        structure, keyframe_poses=poses, landmark_points=structure.landmark_points + offset
    )


def test_every_view_of_the_room_is_found(simulated_map, flight):
    for fix in fixes(load_map(simulated_map), flight):
        assert fix.found and separation(fix.map_from_body, flight.pose(fix.stamp_ns))[0] < 0.005


def test_no_view_of_another_room_is_found(simulated_map, flight):
    other = replace(flight, room=make_room(seed=7))
    assert not any(fix.found for fix in fixes(load_map(simulated_map), other))


def test_noise_is_not_found(simulated_map, flight):
    noise = np.random.default_rng(0).integers(0, 256, (320, 480), np.uint8)
    relocalizer = Relocalizer(load_map(simulated_map), flight.rig, Settings())
    assert not relocalizer.relocalize(global_query(Frame(0, (noise,)))).found


def test_two_identical_rooms_give_no_fix_until_a_hint_picks_one(simulated_map, flight):
    one = load_map(simulated_map)
    twins = replace(
        one, structure=join_structures(one.structure, shifted(one.structure, [20, 0, 0]), 15)
    )
    assert not any(fix.found for fix in fixes(twins, flight))
    hint = np.eye(4)
    hint[:3, 3] = 20, 0, 1
    for fix in fixes(twins, flight, lambda query: replace(query, hint=hint, hint_radius_m=3.0)):
        offset = fix.map_from_body[:3, 3] - flight.pose(fix.stamp_ns)[:3, 3]
        assert np.allclose(offset, [20, 0, 0], atol=0.005)


def test_survey_coordinates_keep_millimetres(simulated_map, flight):
    near, far = load_map(simulated_map), np.array([6e5, 5e6, 300.0])
    for fix in fixes(replace(near, structure=shifted(near.structure, far)), flight):
        offset = fix.map_from_body[:3, 3] - flight.pose(fix.stamp_ns)[:3, 3]
        assert np.abs(offset - far).max() < 0.005
