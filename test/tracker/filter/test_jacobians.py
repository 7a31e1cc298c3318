"""Each derivative of the filter against finite differences."""

from dataclasses import replace

import numpy as np
import pytest

from gmmloc_ros.config import Settings
from gmmloc_ros.estimation import calibration as cal
from gmmloc_ros.estimation.inertial import Preintegrator
from gmmloc_ros.estimation.measuring import make_pyramid, practice_image
from gmmloc_ros.estimation.pose import Matches
from gmmloc_ros.estimation.reprojection import isotropic
from gmmloc_ros.geometry.poses import exp_rotation, invert, log_rotation, make_pose
from gmmloc_ros.simulation.sensors import make_rig
from gmmloc_ros.tracker.filter import layout as at
from gmmloc_ros.tracker.filter.prediction import Rate, inertial_transition, steady_transition
from gmmloc_ros.tracker.filter.start import Learnt, started
from gmmloc_ros.tracker.filter.state import Body
from gmmloc_ros.tracker.filter.temporal_update import (
    temporal_residuals,
    with_landmarks,
    world_points,
)
from gmmloc_ros.tracker.filter.view import views_of
from gmmloc_ros.tracker.vision.capture import Capture
from gmmloc_ros.tracker.vision.new_landmarks import cut_landmarks

STEP = 1e-6
POSE = make_pose(exp_rotation(np.array([0.3, -0.2, 0.9])), np.array([1.0, -2.0, 0.5]))
BODY = Body(0, POSE, np.array([0.5, 0.2, -0.3]), np.full(6, 0.01), np.array([0.2, -0.4, 0.3]))


def state_of(body):
    state = started(0, np.eye(3), Learnt.nothing(np.zeros(cal.SIZE)))
    return replace(state, body=body, covariance=0 * state.covariance)


def nudged(state, column):
    return state.moved(STEP * np.eye(len(state.covariance))[column])


def error(body, other):
    change = other.world_from_body @ invert(body.world_from_body)
    turn = change[:3, :3]
    velocity = other.velocity - turn @ body.velocity
    return np.r_[
        log_rotation(turn), change[:3, 3], velocity, other.bias - body.bias, other.rate - body.rate
    ]


def inertial(body):
    rows = np.tile([0.005, 0.3, -0.2, 0.5, 1.0, 9.0, -2.0], (10, 1))
    integrator = Preintegrator(make_rig().imu_noise, (0.0, 0.0, 1.0), Settings().imu)
    return inertial_transition(body, 50_000_000, rows, Rate(rows[0, 1:4], 1e-4), integrator)


@pytest.mark.parametrize("predict", [inertial, lambda body: steady_transition(body, 50_000_000)])
def test_a_transition_carries_errors_as_it_says(predict):
    transition, state = predict(BODY), state_of(BODY)
    columns = [
        error(transition.body, predict(nudged(state, k).body).body) / STEP for k in range(18)
    ]
    assert np.abs(np.transpose(columns) - transition.matrix).max() < 5e-3


def test_the_gyroscopes_noise_is_its_density_on_every_gtsam():
    sigma = np.sqrt(inertial(BODY).noise[0, 0])
    expected = make_rig().imu_noise.gyro_noise * Settings().imu.noise_scale * np.sqrt(0.05)
    assert sigma == pytest.approx(expected, rel=0.05)


@pytest.mark.parametrize("model", ["radtan", "equidistant"])
@pytest.mark.parametrize("number", [0, 1])
def test_a_temporal_landmarks_pixel_follows_the_whole_state(model, number):
    rig, state = replace(make_rig(True, model), readout_s=0.005), state_of(BODY)
    view, pixels = (
        views_of(state, rig, 0)[0],
        np.array([[100.0, 80.0], [300.0, 250.0], [240.0, 60.0]]),
    )
    capture = Capture(0, (make_pyramid(practice_image(rig.cameras[0])),))
    new = cut_landmarks(capture, view, np.zeros(6), pixels, 0, 0.4)
    state = with_landmarks(state, view, new._replace(is_seed=~new.is_seed), np.zeros((3, 3)))
    state = replace(state, body=steady_transition(BODY, 300_000_000).body)
    view = views_of(state, rig, 300_000_000)[number]
    seen = view.image(world_points(state, 0.005).points, np.zeros(3)).pixels
    matches = Matches.of(np.arange(3), np.zeros((3, 3)), seen, isotropic(3, 1.0), number)

    def residuals(state):
        return temporal_residuals(state, views_of(state, rig, 300_000_000), matches, np.zeros(3))

    here = residuals(state)
    columns = [
        (here.values - residuals(nudged(state, k)).values) / STEP
        for k in range(len(state.covariance))
    ]
    sizes = np.abs(here.jacobian).max(axis=0)
    assert (np.abs(np.transpose(columns) - here.jacobian).max(axis=0) < 0.02 * sizes + 0.05).all()
    assert (sizes[at.CALIBRATION] > 0).sum() == (23 if number else 14)
