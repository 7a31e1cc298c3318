from dataclasses import replace

import numpy as np
import pytest

from gmmloc_ros.config.localization import AlignmentSettings
from gmmloc_ros.estimation.measuring import Landmarks, Search, make_pyramid
from gmmloc_ros.features.corners import detect_corners
from gmmloc_ros.geometry.poses import invert, retract, transform
from gmmloc_ros.simulation.recording import START_NS, SimulatedRecording
from gmmloc_ros.simulation.renderer import render


@pytest.fixture(scope="module")
def view(room):
    """Landmarks with true depths, and a way to look at them from a step away."""
    recording = SimulatedRecording(room)
    camera = recording.rig.cameras[0]
    pose = recording.pose(START_NS) @ camera.body_from_camera
    image, ranges = render(room, camera, pose, 0.0)
    pixels = np.rint(detect_corners(image, 300)).astype(int)
    depths = ranges[pixels[:, 1], pixels[:, 0]].astype(float)
    landmarks = Landmarks.cut(image, camera, pose, pixels.astype(float), depths)

    def look(step, smear=(0,) * 6, gain=1.0):
        moved = retract(pose, np.array(step, float))
        shares = np.linspace(-0.5, 0.5, 9) if any(smear) else [0]
        sharp = [render(room, camera, retract(moved, s * np.array(smear)), 0.0)[0] for s in shares]
        seen = (gain * np.mean(sharp, axis=0) + 10).round().astype(np.uint8)
        guess = retract(moved, np.array([0.003, -0.003, 0, 0, 0, 0]))
        exact = camera.project(transform(invert(moved), landmarks.points))
        return Search(make_pyramid(seen), camera, guess, AlignmentSettings()), exact

    return landmarks, look


def errors_px(search, landmarks, exact):
    finds = search.find(landmarks, np.arange(len(exact)))
    return np.linalg.norm(finds.pixels - exact[finds.rows], axis=1)


def test_patches_are_found_after_a_roll_a_zoom_and_a_change_of_light(view):
    landmarks, look = view
    search, exact = look([0, 0, 0.7, 0.1, 0, 0.4], gain=0.3)
    errors = errors_px(search, landmarks, exact)
    assert len(errors) > 120 and np.median(errors) < 0.15


def test_knowing_the_motion_blur_finds_more_patches_more_exactly(view):
    landmarks, look = view
    smear = (0.01, 0.035, 0, 0, 0, 0)
    search, exact = look([0, 0, 0, 0.05, 0, 0], smear, gain=0.9)
    naive = errors_px(search, landmarks, exact)
    aware = errors_px(replace(search, smear=np.array(smear)), landmarks, exact)
    assert len(aware) > 1.3 * len(naive) and np.median(aware) < min(0.3, np.median(naive) / 2)


def test_a_quota_limits_the_finds_in_each_cell(view):
    landmarks, look = view
    search, exact = look([0] * 6, gain=0.9)
    finds = search.find(landmarks, np.arange(len(exact)), search.quota(1, 3))
    assert 60 < len(finds.rows) <= search.quota(1, 3)[..., 0].size < len(exact) / 2


@pytest.mark.parametrize("value", [np.nan, np.inf, 1e30, 0.0])
@pytest.mark.parametrize("column", ["points", "centres", "jacobians"])
def test_senseless_landmarks_are_not_found(view, column, value):
    landmarks, look = view
    search, exact = look([0] * 6, gain=0.9)
    broken = landmarks._replace(**{column: np.full_like(getattr(landmarks, column), value)})
    assert (errors_px(search, broken, exact) < 0.1).sum() < 3
