import numpy as np

from gmmloc_ros.relocalizer.retrieval import KeyframeIndex


def index_of(descriptors):
    return KeyframeIndex(descriptors, np.empty((0, 0)))


def unit(rows):
    return (rows / np.linalg.norm(rows, axis=1, keepdims=True)).astype(np.float32)


def test_in_a_large_map_what_places_share_does_not_hide_the_right_one():
    random = np.random.default_rng(0)
    own, shared = random.normal(size=(2000, 512)), random.normal(size=(8, 512))
    mapped, seen = (unit(own + 0.7 * random.normal(size=(2000, 8)) @ shared) for _ in range(2))
    index, rows = index_of(mapped), np.arange(50)
    assert ((seen[rows] @ mapped.T).argmax(axis=1) == rows).mean() < 0.2
    assert [index.ranked(seen[row])[0] for row in rows] == rows.tolist()


def test_a_small_map_is_ranked_by_the_plain_cosine():
    mapped = unit(np.random.default_rng(0).normal(size=(100, 64)))
    assert (index_of(mapped).ranked(mapped[7]) == np.argsort(-mapped @ mapped[7])).all()


def test_a_large_map_of_one_view_is_still_ranked():
    assert len(index_of(unit(np.ones((1100, 64)))).ranked(np.zeros(64, np.float32))) == 1100
