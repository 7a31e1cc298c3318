import numpy as np

from gmmloc_ros.mapping.scan import points as scan_points


def test_a_large_scan_is_thinned_in_slabs_to_the_same_points(monkeypatch):
    points = np.random.default_rng(0).uniform((-9, -9, 0), (9, 9, 0.01), (30_000, 3))
    points[:3] = np.diag([np.nan, np.inf, 1e300])
    whole = scan_points.thin(points, 0.1)
    monkeypatch.setattr(scan_points, "_SLAB_POINTS", 7000)
    in_slabs = scan_points.thin(points, 0.1)
    assert len(whole) < 25_000 and not np.array_equal(whole, in_slabs)
    np.testing.assert_allclose(np.sort(whole, axis=0), np.sort(in_slabs, axis=0))
