import numpy as np

from gmmloc_ros.features.matching import match_mutual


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
