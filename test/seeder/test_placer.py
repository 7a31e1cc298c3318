"""Surveys of a room's scan are placed, unless something else fits as well."""

from dataclasses import replace

import numpy as np
import pytest

from gmmloc_ros.association.casting import cast_rays
from gmmloc_ros.config import Settings
from gmmloc_ros.geometry.poses import exp_rotation, invert, make_pose, separation, transform
from gmmloc_ros.maps.voxels import hash_mixture
from gmmloc_ros.messages import Survey
from gmmloc_ros.seeder.placer import Placer

UP = np.array([0.0, 0.0, 1.0])
TRUTH = make_pose(exp_rotation(np.array([0.1, 0.2, 0.7])), np.array([0.3, -0.2, 1.1]))
NEAR = make_pose(exp_rotation(0.12 * UP), np.array([0.15, -0.2, 0.1])) @ TRUTH
ROOM = (-2.4, -1.8, 0), (2.4, 1.8, 2.4)
CORRIDOR = (-9, -1.2, 0), (9, 1.2, 2.4)
FURNITURE = [((1.5, 0.3, 0), (2.4, 1.8, 1.8)), ((-1.8, 0.9, 0), (0, 1.8, 0.9))]
FURNITURE += [((-2.4, -1.8, 0), (-1.8, -0.3, 2.1))]


def tiled(*boxes, side=0.3):
    """A mixture on the boxes' faces, whose normals scatter as a scan's do."""
    means, axes = [], []
    for low, high in np.array(boxes, float):
        for axis in range(3):
            lines = [np.arange(a + side / 2, b, side) for a, b in zip(low, high, strict=True)]
            lines[axis] = [low[axis], high[axis]]
            means += list(np.stack(np.meshgrid(*lines), axis=-1).reshape(-1, 3))
            axes += [np.roll(np.eye(3), -axis, axis=0)] * (len(means) - len(axes))
    tilts = [exp_rotation(v) for v in np.random.default_rng(0).normal(0, 0.01, (len(axes), 3))]
    sigmas = np.tile([0.003, 0.09, 0.09], (len(means), 1))
    return hash_mixture(np.array(means), sigmas, np.array(axes) @ tilts, 0.3)


def survey_of(mixture, hint=None, scale=1.0, reach_m=5.0):
    random = np.random.default_rng(1)
    rays = random.normal(size=(250, 3)) * [1, 1, 0.4]
    rays /= np.linalg.norm(rays, axis=1, keepdims=True)
    ranges = cast_rays(mixture, TRUTH[:3, 3], rays, Settings().seeder)[1]
    ranges *= 1 + random.normal(0, 0.005, len(rays))
    points = transform(invert(TRUTH), TRUTH[:3, 3] + ranges[:, None] * rays)[ranges < reach_m]
    return Survey(
        epoch=1,
        stamp_ns=2,
        ids=np.arange(len(points)),
        points=points / scale,
        viewpoints=np.zeros_like(points),
        sigmas_m=0.005 * np.linalg.norm(points, axis=1),
        scale_sigma=0.05,
        up=TRUTH[2, :3],
        hint=np.eye(4) if hint is None else hint,
        hint_radius_m=0.0 if hint is None else 0.3,
        hint_turn_rad=0.18,
    )


def place(mixture, survey):
    return Placer(mixture, UP, Settings()).place(survey)


@pytest.fixture(scope="module")
def furnished():
    return tiled(ROOM, *FURNITURE)


@pytest.fixture(scope="module")
def bare():
    return tiled(ROOM)


@pytest.mark.parametrize("hint", [NEAR, None], ids=["near", "anywhere"])
def test_the_pose_and_the_scale_are_found(furnished, hint):
    placement = place(furnished, survey_of(furnished, hint, scale=1.05))
    distance, angle = separation(placement.map_from_body, TRUTH)
    assert placement.found and distance < 0.01 and angle < 0.005
    assert placement.scale == pytest.approx(1.05, abs=0.005)


def test_a_symmetric_room_needs_a_hint(bare):
    assert not place(bare, survey_of(bare)).found
    assert place(bare, survey_of(bare, NEAR)).found


def test_a_hint_does_not_stand_in_for_what_a_corridor_leaves_free():
    corridor = tiled(CORRIDOR)
    assert not place(corridor, survey_of(corridor, NEAR)).found


def test_a_hint_far_from_the_truth_finds_nothing(furnished):
    elsewhere = make_pose(np.eye(3), np.array([-0.9, 0, 0])) @ TRUTH
    assert not place(furnished, survey_of(furnished, elsewhere)).found


def test_a_survey_with_no_sense_in_it_is_answered(furnished):
    assert not place(furnished, replace(survey_of(furnished, NEAR), scale_sigma=0.0)).found
