from dataclasses import replace

import numpy as np

from gmmloc_ros.config import Settings
from gmmloc_ros.estimation.calibration import prior_sigmas
from gmmloc_ros.geometry.poses import adjoint, make_pose, retract, twist_between
from gmmloc_ros.simulation.sensors import make_rig
from gmmloc_ros.tracker.filter import layout as at
from gmmloc_ros.tracker.filter.start import Learnt, started


def test_a_turn_about_the_body_does_not_shift_it_however_far_the_origin_is():
    learnt = Learnt.nothing(prior_sigmas(make_rig(), Settings().calibration))
    state, far = started(0, np.eye(3), learnt), make_pose(np.eye(3), np.array([200.0, -50, 3]))
    state = replace(state, body=replace(state.body, world_from_body=far), world_from_map=far)
    turn, step = np.array([0.05, -0.1, 0.3, 0, 0, 0]), np.zeros(len(state.covariance))
    step[at.POSE] = step[at.PLACEMENT] = adjoint(far) @ turn
    moved = state.moved(step)
    for pose in (moved.body.world_from_body, moved.world_from_map):
        np.testing.assert_allclose(pose, retract(far, turn), atol=1e-9)


def test_the_step_to_a_distant_measurement_ends_at_it():
    learnt = Learnt.nothing(prior_sigmas(make_rig(), Settings().calibration))
    state = started(0, np.eye(3), learnt)
    start, step = state.body.world_from_body, np.zeros(len(state.covariance))
    measured = retract(start, np.array([0.1, 0, 0.5, 5, -2, 1]))
    step[at.POSE] = adjoint(start) @ twist_between(start, measured)
    np.testing.assert_allclose(state.moved(step).body.world_from_body, measured, atol=1e-3)
