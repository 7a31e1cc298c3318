from dataclasses import replace

import numpy as np
import pytest

from gmmloc_ros.config import Settings
from gmmloc_ros.errors import MapError
from gmmloc_ros.features.load import make_describer
from gmmloc_ros.geometry.poses import invert, retract, separation, transform
from gmmloc_ros.mapping.visual import build_structure
from gmmloc_ros.maps.storage import load_map
from gmmloc_ros.messages import Frame
from gmmloc_ros.simulation.flight import AT_REST
from gmmloc_ros.simulation.recording import SimulatedRecording
from gmmloc_ros.simulation.sensors import make_rig

SETTINGS = Settings()


def build(frames):
    return build_structure(frames, make_describer(SETTINGS.features, 1), SETTINGS)


def distances_to_surfaces(room, points):
    low, high = room.boxes[:, 0] - points[:, None], points[:, None] - room.boxes[:, 1]
    return np.abs(np.maximum(low, high).max(axis=2)).min(axis=1)


def test_landmarks_lie_on_the_surfaces_and_reproject_onto_their_observations(room, simulated_map):
    s = load_map(simulated_map).structure
    assert len(s.landmark_points) > 3000 and set(s.keyframe_cameras) == {0, 1}
    assert np.median(distances_to_surfaces(room, s.landmark_points)) < 0.002
    assert np.median(np.abs(s.landmark_normals).max(axis=1)) > 0.99
    assert np.bincount(s.observation_landmarks).min() >= 2
    for keyframe in range(0, len(s.keyframe_poses), 9):
        rows = slice(*s.keyframe_starts[keyframe : keyframe + 2])
        camera = s.cameras[s.keyframe_cameras[keyframe]]
        seen = transform(
            invert(s.keyframe_poses[keyframe]), s.landmark_points[s.observation_landmarks[rows]]
        )
        assert np.abs(camera.project(seen) - s.observation_pixels[rows]).max() < 1.5


def test_a_mono_fisheye_maps_natively(room, facing):
    s = build(replace(facing, rig=make_rig(model="equidistant")).posed_frames())
    assert np.median(distances_to_surfaces(room, s.landmark_points)) < 0.004


def test_noisy_poses_are_improved_and_their_noise_is_recorded(facing):
    random, sigmas = np.random.default_rng(0), np.repeat([0.003, 0.01], 3)
    s = build(
        replace(frame, map_from_body=retract(frame.map_from_body, random.normal(0, sigmas)))
        for frame in facing.posed_frames()
    )
    mount = facing.rig.cameras[0].body_from_camera
    pairs = zip(s.keyframe_stamps_ns.tolist(), s.keyframe_poses, strict=True)
    errors = [separation(facing.pose(stamp) @ mount, pose)[0] for stamp, pose in pairs]
    assert np.mean(errors) < 0.01 and len(s.landmark_points) > 500
    assert 0.005 < s.position_sigma_m < 0.02


def test_a_camera_that_never_moves_is_refused(room):
    with pytest.raises(MapError, match="never moves"):
        build(SimulatedRecording(room, AT_REST, duration_s=1.0).posed_frames())


def test_images_that_show_nothing_are_refused(facing):
    black = Frame(0, (np.zeros((320, 480), np.uint8),))
    with pytest.raises(MapError, match="is blind"):
        build(replace(frame, decode=lambda: black) for frame in facing.posed_frames())


def test_a_black_image_does_not_take_a_good_ones_place(facing):
    black, frames = Frame(0, (np.zeros((320, 480), np.uint8),)), facing.posed_frames()
    frames.insert(0, replace(frames[0], stamp_ns=1, decode=lambda: black))
    assert build(frames[:10]).keyframe_stamps_ns[0] == frames[1].stamp_ns
