from dataclasses import replace

import numpy as np
import pytest

from gmmloc_ros.config import Settings
from gmmloc_ros.geometry.poses import local, separation
from gmmloc_ros.mapping.extension import join_structures
from gmmloc_ros.maps.storage import load_map
from gmmloc_ros.maps.structure import VisualStructure
from gmmloc_ros.messages import Frame
from gmmloc_ros.relocalizer.relocalizer import Relocalizer, global_query
from gmmloc_ros.simulation.recording import SimulatedRecording
from gmmloc_ros.simulation.room import make_room


@pytest.fixture(scope="module")
def flight(room):
    return SimulatedRecording(room, duration_s=12.0, rate_hz=0.5)


def fixes(map, flight, change=lambda query: query, rig=None, max_bias_m=None, **settings):
    relocalizer = Relocalizer(map, rig or flight.rig, Settings(**settings))
    frames = [flight.frame(stamp) for stamp in flight.stamps_ns.tolist()]
    return [relocalizer.relocalize(change(global_query(frame)), max_bias_m) for frame in frames]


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
    twin, count = shifted(one.structure, [20, 0, 0]), len(one.structure.landmark_points)
    twin = replace(
        twin,
        observation_landmarks=twin.observation_landmarks + count,
        feature_landmarks=twin.feature_landmarks + count,
    )
    twins = replace(one, structure=join_structures(one.structure, twin, 15))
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


def errors_m(found, flight):
    return np.array([separation(fix.map_from_body, flight.pose(fix.stamp_ns))[0] for fix in found])


def inside_3_sigma(fix, flight):
    error = local(fix.map_from_body, flight.pose(fix.stamp_ns))[3:]
    return error @ np.linalg.solve(fix.covariance[3:, 3:], error) <= 9


def with_focal(rig, factor):
    camera = rig.cameras[0]
    intrinsics = np.multiply(camera.intrinsics, [factor, factor, 1, 1])
    return replace(rig, cameras=(replace(camera, intrinsics=tuple(intrinsics)),))


@pytest.mark.parametrize("factor", [1.02, 0.97])
def test_a_wrong_focal_length_is_solved_for(factor, simulated_map, flight):
    found = fixes(load_map(simulated_map), flight, rig=with_focal(flight.rig, factor))
    assert all(fix.found and inside_3_sigma(fix, flight) for fix in found)
    assert np.median(errors_m(found, flight)) < 0.01


def test_features_vote_for_their_keyframes_when_global_descriptors_fail(simulated_map, flight):
    map = load_map(simulated_map)
    backwards = replace(map.structure, keyframe_descriptors=-map.structure.keyframe_descriptors)
    misled = replace(map, structure=backwards)
    found = fixes(misled, flight, relocalizer={"candidates": 3})
    assert all(fix.found for fix in found) and errors_m(found, flight).max() < 0.005
    unvoted = fixes(misled, flight, relocalizer={"candidates": 3, "voted_keyframes": 1})
    assert sum(fix.found for fix in unvoted) <= len(found) / 2


def changed_but_for(flight, height, width):
    other = replace(flight, room=make_room(seed=7))

    def change(query):
        image = other.frame(query.stamp_ns).images[0].copy()
        image[:height, :width] = query.image[:height, :width]
        return replace(query, image=image)

    return change


def test_a_third_of_the_view_is_tentative_in_flight_and_found_alone(simulated_map, flight):
    flight = replace(flight, duration_s=6.0)
    map, change = load_map(simulated_map), changed_but_for(flight, 200, 240)
    in_flight = fixes(map, flight, change)
    assert all(fix.tentative and not fix.found for fix in in_flight)
    assert errors_m(in_flight, flight).max() < 0.02
    assert sum(fix.found for fix in fixes(map, flight, change, max_bias_m=0.15)) >= 2


def test_a_tenth_of_the_view_is_never_found(simulated_map, flight):
    change = changed_but_for(flight, 110, 140)
    assert not any(f.found for f in fixes(load_map(simulated_map), flight, change, max_bias_m=0.15))


def test_a_map_with_no_keyframes_finds_nothing(simulated_map, flight):
    empty = replace(load_map(simulated_map), structure=VisualStructure.empty())
    Relocalizer(empty, flight.rig, Settings()).warm_up()
    assert not any(fix.found or fix.tentative for fix in fixes(empty, flight))
