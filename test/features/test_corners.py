import cv2
import numpy as np
import pytest
from scipy.spatial import KDTree

from gmmloc_ros.features.corners import detect_corners


def blocks(seed=0):
    """Random squares of 16 px, from 0 to 1."""
    return np.kron(np.random.default_rng(seed).random((15, 20)), np.ones((16, 16)))


def grey(values, noise=0.0):
    noisy = values + np.random.default_rng(1).normal(0, noise, values.shape)
    return noisy.round().clip(0, 255).astype(np.uint8)


def test_corners_follow_a_small_shift_more_closely_than_whole_pixels():
    shift = np.array([0.375, -0.25])
    warp = np.column_stack([np.eye(2), shift])
    moved = cv2.warpAffine(blocks(), warp, (320, 240), borderMode=cv2.BORDER_REPLICATE)
    first, second = (
        detect_corners(grey(cv2.GaussianBlur(values, (0, 0), 1) * 255), 200)
        for values in (blocks(), moved)
    )
    fine = KDTree(second).query(first + shift)[0]
    whole = KDTree(second.round()).query(first.round() + shift)[0]
    assert np.median(fine) < 0.75 * np.median(whole)


def test_the_first_pixels_centre_is_the_origin():
    image = np.full((64, 64), 20, np.uint8)
    image[:30, :40] = image[30:, 40:] = 220
    np.testing.assert_allclose(detect_corners(image, 1), [[39.5, 29.5]], atol=0.05)


@pytest.mark.parametrize(("level", "noise"), [(0, 0), (255, 0), (128, 0), (10, 2), (128, 15)])
def test_an_image_of_nothing_but_noise_has_no_corners(level, noise):
    assert detect_corners(grey(np.full((480, 752), level), noise), 100).shape == (0, 2)


def test_a_dark_blurred_image_has_corners_where_the_squares_meet():
    corners = detect_corners(grey(cv2.GaussianBlur(blocks(), (0, 0), 2.5) * 30, noise=2), 60)
    assert len(corners) == 60
    assert np.mean(abs((corners + 8.5) % 16 - 8).max(axis=1) < 5) > 0.8  # 0.39 by chance


def test_a_bright_poster_does_not_take_every_corner():
    values = 100 + blocks() * 40
    values[:128, :128] = cv2.resize(blocks(1)[:, :240], (128, 128)) * 255
    assert np.mean(detect_corners(grey(values), 100).max(axis=1) > 135) > 1 / 3


def test_fewer_corners_are_the_best_of_more():
    image = grey(blocks() * 255)
    np.testing.assert_array_equal(detect_corners(image, 20), detect_corners(image, 100)[:20])


def test_a_mask_moves_the_whole_count_to_where_it_allows():
    mask = np.zeros((240, 320), np.uint8)
    mask[:, 200:] = 1
    corners = detect_corners(grey(blocks() * 255), 50, mask)
    assert len(corners) == 50
    assert corners[:, 0].min() > 199


@pytest.mark.parametrize("shape", [(1, 1), (2, 300), (11, 3)])
def test_a_tiny_image_has_no_corners(shape):
    assert len(detect_corners(grey(np.full(shape, 128), 50), 10)) == 0
