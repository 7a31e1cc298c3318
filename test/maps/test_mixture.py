from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from scipy.stats import multivariate_normal

from gmmloc_ros.association.casting import cast_rays
from gmmloc_ros.association.hits import MISS
from gmmloc_ros.config.scan import SeederSettings
from gmmloc_ros.errors import MapError
from gmmloc_ros.maps.mixture import principal_axes
from gmmloc_ros.maps.voxels import box_probabilities, hash_mixture

SETTINGS = SeederSettings()


def random_mixture(rng, origin=0.0, voxel_m=0.1, count=120):
    """Discs, needles and balls from a millimetre to half a metre, each trimmed by one edge."""
    sigmas = np.sort(np.exp(rng.uniform(np.log([1e-3, 0.01, 0.05]), np.log(0.25), (count, 3))))
    outlines = np.zeros((count, 4, 3))
    outlines[:, 0] = rng.uniform((-1, -1, 0.5), (1, 1, 3), (count, 3))
    axes = Rotation.from_rotvec(rng.normal(size=(count, 3)) * (rng.random((count, 1)) < 0.8))
    means = rng.uniform(-2, 2, (count, 3)) + origin
    return hash_mixture(means, sigmas, axes.as_matrix(), voxel_m, outlines)


def exhaustive(mixture, start, ray):
    """The rule of `cast_rays`, by the paper's formula on every Gaussian."""
    starts = np.einsum("gij,gj->gi", mixture.whitening, start - mixture.means)
    rays = mixture.whitening @ ray
    speeds = np.linalg.norm(rays, axis=1)
    distances = np.linalg.norm(np.cross(starts, rays), axis=1) / speeds
    ranges = -(starts * rays).sum(axis=1) / speeds**2
    places = (starts + ranges[:, None] * rays)[:, 1:]
    inside = np.einsum("gki,gi->gk", mixture.outlines[..., :2], places) <= mixture.outlines[..., 2]
    hits = np.flatnonzero((distances <= 2.8) & inside.all(axis=1) & (ranges >= 0.15))
    if not len(hits):
        return MISS
    first = hits[ranges[hits].argmin()]
    hits = hits[ranges[hits] < ranges[first] + min(4 / speeds[first], 0.2)]
    return hits[distances[hits].argmin()]


@pytest.mark.parametrize(
    ("seed", "origin", "voxel_m"),
    [(0, 0.0, 0.1), (1, 0.0, 0.05), (2, -7.3, 0.4), (3, 0.0, 0.1), (4, 5.4e6, 0.1)],
)
def test_casting_agrees_with_exhaustive_search(seed, origin, voxel_m):
    rng = np.random.default_rng(seed)
    mixture = random_mixture(rng, origin, voxel_m)
    starts, rays = rng.uniform(-3, 3, (1500, 3)), rng.normal(size=(1500, 3))
    rays[:300] = np.eye(3)[rng.integers(3, size=300)] * rng.choice([-1, 1], (300, 1))
    starts[:150] = starts[:150].round(1)  # along the edges of voxels
    rays /= np.linalg.norm(rays, axis=1, keepdims=True)
    expected = [exhaustive(mixture, *line) for line in zip(starts + origin, rays, strict=True)]
    assert np.mean(np.array(expected) != MISS) > 0.1
    assert cast_rays(mixture, starts + origin, rays, SETTINGS)[0].tolist() == expected


def test_rooms_far_apart_are_both_found_through_coarser_clearances():
    means = np.array([[0.0, 0, 0], [900.0, 700, 50]])
    axes = np.tile(np.eye(3), (2, 1, 1))
    mixture = hash_mixture(means, np.tile([0.002, 0.1, 0.1], (2, 1)), axes, 0.1)
    components, ranges = cast_rays(mixture, means - [9, 0, 0], axes[:, 0], SETTINGS)
    assert mixture.clearance_box[3] > 1
    assert components.tolist() == [0, 1]
    assert ranges == pytest.approx(9)


def test_rays_that_are_not_numbers_or_go_nowhere_miss():
    mixture = random_mixture(np.random.default_rng(0), count=20)
    starts = np.array([[np.nan, 0, 0], [1e300, 0, 0], [0, 0, 0], [0, 0, 0], [0, 0, 0]])
    rays = np.array([[1, 0, 0], [-1, 0, 0], [0, 0, 0], [np.nan] * 3, [np.inf, 0, 0]])
    assert (cast_rays(mixture, starts, rays, SETTINGS)[0] == MISS).all()


def test_box_probabilities_agree_with_scipy():
    rng = np.random.default_rng(0)
    for turn in Rotation.from_rotvec(rng.normal(size=(4, 3))).as_matrix():
        covariance = turn @ np.diag([0.005, 0.08, 0.15]) ** 2 @ turn.T
        centres = rng.multivariate_normal(np.zeros(3), covariance, 3)
        reference = multivariate_normal(cov=covariance, seed=0)
        expected = [reference.cdf(at + 0.07, lower_limit=at - 0.07) for at in centres]
        found = box_probabilities(covariance, centres - 0.07, centres + 0.07)
        assert found == pytest.approx(expected, rel=0.1)


def test_a_gaussian_with_no_thickness_can_be_hit():
    mixture = hash_mixture(np.zeros((1, 3)), *principal_axes(np.diag([0.04, 0.04, 0])[None]), 0.1)
    down = np.array([[0, 0, -1.0]])
    assert cast_rays(mixture, np.array([0.1, 0.1, 2]), down, SETTINGS)[1] == pytest.approx(2)


def test_a_gaussian_in_millimetres_is_refused_before_it_fills_the_memory():
    with pytest.raises(MapError, match="in metres"):
        hash_mixture(np.zeros((1, 3)), np.array([[20.0, 100, 200]]), np.eye(3)[None], 0.1)


@pytest.mark.parametrize(
    ("name", "damage"),
    [
        ("means", lambda a: a * np.nan),
        ("whitening", lambda a: a[:-1]),
        ("whitening", lambda a: a * 0),
        ("outlines", lambda a: a[:, :3]),
        ("voxel_m", lambda a: 0.0),
        ("voxel_m", lambda a: float("nan")),
        ("bucket_starts", lambda a: a[:-1]),
        ("bucket_starts", lambda a: a + 1),
        ("bucket_starts", lambda a: np.where(np.arange(len(a)) == 5, np.int32(2**30), a)),
        ("entry_components", lambda a: a + 1),
        ("entry_components", lambda a: a - 1),
        ("entry_components", lambda a: a[:-1]),
        ("entry_keys", lambda a: a.astype(float)),
        ("clearances", lambda a: a[:0]),
        ("clearances", lambda a: a[0]),
        ("clearance_box", lambda a: a[:3]),
    ],
)
def test_a_damaged_mixture_is_refused_by_name(name, damage):
    mixture = random_mixture(np.random.default_rng(0), count=5)
    with pytest.raises(MapError, match=name):
        replace(mixture, **{name: damage(getattr(mixture, name))})
