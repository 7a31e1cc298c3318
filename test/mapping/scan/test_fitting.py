import logging
from dataclasses import fields, replace

import numpy as np
import pytest

from gmmloc_ros.association.casting import cast_rays
from gmmloc_ros.config import Settings
from gmmloc_ros.errors import MapError
from gmmloc_ros.mapping.scan import fitting as scan
from gmmloc_ros.mapping.scan import points as scan_points
from gmmloc_ros.mapping.scan.fitting import fit_mixture, measure_fit
from gmmloc_ros.mapping.scan.points import cut_into_pieces, drop_strays, thin
from gmmloc_ros.maps.storage import load_map

SETTINGS = Settings(threads=1)


def table_over_floor(rng):
    """A top of 0.8 m square at a height of 0.7 m, over a floor, with 2 mm of noise."""
    floor = rng.uniform((-1, -1, 0), (1, 1, 0), (20000, 3))
    top = rng.uniform((-0.4, -0.4, 0.7), (0.4, 0.4, 0.7), (4000, 3))
    return np.vstack([floor, top]) + rng.normal(0, 0.002, (24000, 3))


@pytest.mark.parametrize("origin", [(0, 0, 0), (465_123.4, 5_249_876.5, 412.3)])
def test_surfaces_keep_millimetres_and_their_edges_among_strays(origin):
    rng = np.random.default_rng(0)
    strays = rng.uniform((-1, -1, 0.9), (1, 1, 2), (150, 3))
    points = np.vstack([table_over_floor(rng), strays, [[np.nan] * 3]])
    mixture = fit_mixture(points + origin, SETTINGS)
    starts = rng.uniform((-0.9, -0.9, 3), (0.9, 0.9, 3), (3000, 3))
    ranges = cast_rays(mixture, starts + origin, np.tile([0, 0, -1], (3000, 1)), SETTINGS.seeder)[1]
    beyond_edge = abs(starts[:, :2]).max(axis=1) - 0.4
    errors = abs(ranges - np.where(beyond_edge < 0, 2.3, 3))[abs(beyond_edge) > 0.02]
    assert np.mean(errors < 0.001) > 0.995


def test_the_fit_is_the_same_in_several_processes(monkeypatch):
    points = table_over_floor(np.random.default_rng(1))
    alone = fit_mixture(points, SETTINGS)
    monkeypatch.setattr(scan, "_POINTS_PER_STEP", 500)
    together = fit_mixture(points, Settings(threads=2))
    for field in fields(alone):
        assert np.array_equal(getattr(alone, field.name), getattr(together, field.name))


def test_thinning_in_chunks_gives_the_mean_of_each_cube(monkeypatch):
    points = np.random.default_rng(0).uniform(-1, 1, (1000, 3))
    monkeypatch.setattr(scan_points, "_CHUNK", 70)
    octants = (points > 0) @ [1, 2, 4]
    expected = [points[octants == octant].mean(axis=0) for octant in range(8)]
    assert thin(points, 1.0) == pytest.approx(np.array(expected))


def test_a_sparsely_scanned_wall_is_not_taken_for_strays():
    floor = np.mgrid[0:2:0.03, 0:2:0.03, 0:1].reshape(3, -1).T
    wall = np.mgrid[9:10, 0:2:0.15, 0:2:0.15].reshape(3, -1).T
    dust = np.random.default_rng(0).uniform(3, 5, (100, 3))
    kept = drop_strays(np.vstack([floor, wall, dust]), 3.0)
    assert np.sum(kept[:, 0] == 9) > 0.9 * len(wall)
    assert not ((kept[:, 0] > 2.5) & (kept[:, 0] < 8)).any()


def test_dense_pieces_are_halved_and_lose_no_point():
    pieces = cut_into_pieces(np.random.default_rng(0).random((5000, 3)), 1.0, 300)
    assert max(map(len, pieces)) <= 300
    assert len(np.unique(np.vstack(pieces), axis=0)) == 5000


@pytest.mark.parametrize(
    "change",
    [lambda p: p[:0], lambda p: p[:5], lambda p: p * np.nan, lambda p: p[:2000] * 1000],
    ids=["empty", "five points", "not numbers", "millimetres"],
)
def test_a_cloud_with_no_surface_is_refused(change):
    with pytest.raises(MapError, match="no surface"):
        fit_mixture(change(table_over_floor(np.random.default_rng(0))), SETTINGS)


def test_a_scan_in_another_frame_gets_a_plain_warning(simulated_map, caplog):
    hybrid = load_map(simulated_map)
    shifted = replace(hybrid.structure, landmark_points=hybrid.structure.landmark_points + 0.15)
    with caplog.at_level(logging.WARNING):
        fit = measure_fit(hybrid.structure, hybrid.mixture)
        assert fit.in_one_frame and fit.median_m < 0.005 and not caplog.text
        assert not measure_fit(shifted, hybrid.mixture).in_one_frame
    assert "not in one frame" in caplog.text
