import numpy as np

from gmmloc_ros.features.matching import match_mutual, match_nearby


def test_matches_are_the_mutual_nearest_above_the_threshold():
    a, b = (np.random.default_rng(n).normal(size=(n, 8)).astype(np.float32) for n in (70, 53))
    a, b = (rows / np.linalg.norm(rows, axis=1, keepdims=True) for rows in (a, b))
    cosines = a @ b.T
    best = (cosines == cosines.max(axis=0)) & (cosines == cosines.max(axis=1, keepdims=True))
    expected = np.nonzero(best & (cosines >= 0.8))
    assert 0 < len(expected[0]) < best.sum()
    np.testing.assert_array_equal(match_mutual(a, b, 0.8), expected)


def test_nothing_matches_an_image_without_features():
    some, none = np.eye(4, dtype=np.float32), np.empty((0, 4), np.float32)
    assert [len(side) for side in match_mutual(some, none, 0) + match_mutual(none, some, 0)] == [
        0
    ] * 4


def test_nearby_matches_are_the_mutual_nearest_within_the_radius():
    random = np.random.default_rng(0)
    a, b = (random.normal(size=(n, 8)) for n in (70, 90))
    a, b = (rows / np.linalg.norm(rows, axis=1, keepdims=True) for rows in (a, b))
    at_a, at_b = (random.uniform(0, 100, (n, 2)) for n in (70, 90))
    cosines = np.where(np.linalg.norm(at_a[:, None] - at_b, axis=2) <= 20, a @ b.T, -1)
    best = (cosines == cosines.max(axis=0)) & (cosines == cosines.max(axis=1, keepdims=True))
    expected = np.nonzero(best & (cosines > 0.5))
    assert len(expected[0]) > 10
    np.testing.assert_array_equal(match_nearby(a, at_a, b, at_b, 20.0, 0.5), expected)
    assert len(match_nearby(a, at_a, b[:0], at_b[:0], 20.0, 0.5)[0]) == 0
