import cv2
import numpy as np
import pytest

from gmmloc_ros.mapping.overlay import find_overlay, scene_features
from gmmloc_ros.simulation.files import mapping_recording


@pytest.fixture(scope="module")
def images(room):
    flight = mapping_recording(room)
    return [flight.frame(stamp).images[0] for stamp in flight.stamps_ns[::2].tolist()]


def test_a_clear_view_and_a_camera_at_rest_have_no_overlay(images):
    assert find_overlay(images) is None
    assert find_overlay(images[:1] * 30 + images[1:4]) is None


def test_a_projectors_dots_are_taken_out(images):
    random, dots = np.random.default_rng(0), np.zeros(images[0].shape, np.float32)
    dots[random.integers(dots.shape[0], size=900), random.integers(dots.shape[1], size=900)] = 400
    dots = cv2.GaussianBlur(dots, (0, 0), 1.0)
    dotted = [(image + dots).clip(0, 255).astype(np.uint8) for image in images]
    left = find_overlay(dotted).removed_from(dotted[3]).astype(float) - images[3]
    assert abs(left[dots > 30]).mean() < 0.2 * dots[dots > 30].mean()


def test_no_feature_lies_on_a_propeller_guard(images, describer):
    guard = np.zeros(images[0].shape, np.uint8)
    cv2.circle(guard, (0, guard.shape[0]), 140, 1, 14)
    guarded = [np.where(guard, 30, image).astype(np.uint8) for image in images]
    overlay = find_overlay(guarded)
    pixels = scene_features(overlay.removed_from(guarded[3]), overlay, describer.extractor).pixels
    columns, rows = np.rint(pixels).astype(int).T
    assert len(pixels) > 200 and not cv2.dilate(guard, np.ones((9, 9)))[rows, columns].any()
    assert overlay.hidden.sum() < 1.5 * guard.sum()
