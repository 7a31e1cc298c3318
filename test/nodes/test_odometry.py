import numpy as np

from gmmloc_ros.geometry.poses import exp_rotation, invert, log_rotation, make_pose, retract
from gmmloc_ros.messages import Health, Odometry
from gmmloc_ros.nodes.outputs.odometry import base_in_parent, base_odometry
from gmmloc_ros.nodes.outputs.resumption import Resumption

TILT = exp_rotation(np.array([0.3, -1.2, 0.1]))
BODY_FROM_BASE = make_pose(exp_rotation(np.array([0.2, 1.5, -0.4])), np.array([0.3, -0.1, 0.2]))
NEW_FROM_OLD = make_pose(exp_rotation(np.array([0, 0, 2.0])), np.array([3.0, -1.0, 0.5]))
MAP_FROM_OLD = make_pose(exp_rotation(np.array([1.0, 0, 0.3])), np.array([5e5, 4e6, 0.0]))


def circling(time_s, odom_from_old=None, found=True):
    """Round a circle of 2 m at 2 m/s."""
    moved = np.eye(4) if odom_from_old is None else odom_from_old
    turn = exp_rotation(np.array([0, 0, time_s]))
    return Odometry(
        stamp_ns=round(time_s * 1e9),
        odom_from_body=moved @ make_pose(turn @ TILT, turn @ [2.0, 0, 1]),
        covariance=1e-4 * np.eye(6),
        velocity=moved[:3, :3] @ turn @ [0, 2.0, 0],
        velocity_covariance=np.eye(3),
        angular_velocity=TILT[2],
        angular_velocity_covariance=np.eye(3),
        health=Health.GOOD,
        map_from_odom=MAP_FROM_OLD @ invert(moved) if found else None,
        resets=0,
    )


def base(time_s):
    return circling(time_s).odom_from_body @ BODY_FROM_BASE


def after_a_crash(path, found=True, checksum="hall"):
    first = Resumption(path)
    first.restart("hall")
    first.continued(circling(1.0, found=found))
    second = Resumption(path)
    second.restart(checksum)
    return second


def test_a_restarted_tracker_waits_for_its_fix_and_goes_on_in_the_old_frame(tmp_path):
    resumption = after_a_crash(tmp_path / "note")
    assert resumption.continued(circling(4.0, NEW_FROM_OLD, found=False)) is None
    resumed, true = resumption.continued(circling(4.5, NEW_FROM_OLD)), circling(4.5)
    for name in "odom_from_body", "velocity", "map_from_odom":
        np.testing.assert_allclose(getattr(resumed, name), getattr(true, name), atol=1e-6)


def test_with_no_fix_or_another_map_it_goes_on_from_the_last_pose(tmp_path):
    patient = after_a_crash(tmp_path / "a")
    patient.continued(circling(1.5, NEW_FROM_OLD, found=False))
    others = after_a_crash(tmp_path / "b", found=False), after_a_crash(tmp_path / "c", True, "barn")
    for resumption in patient, *others:
        resumed = resumption.continued(circling(4.0, NEW_FROM_OLD, found=resumption is not patient))
        np.testing.assert_allclose(resumed.odom_from_body, circling(1.0).odom_from_body, atol=1e-9)


def test_after_an_orderly_end_or_a_damaged_note_odom_starts_afresh(tmp_path):
    after_a_crash(tmp_path / "ended").forget()
    (tmp_path / "damaged").write_text('{"poses": [[1, 2]], "map": "hall"}')
    for name in "ended", "damaged":
        given = circling(4.0, NEW_FROM_OLD)
        resumed = Resumption(tmp_path / name).continued(given)
        assert np.array_equal(resumed.odom_from_body, given.odom_from_body)


def test_the_twist_is_the_bases_own_in_its_own_frame():
    out, here, there = base_odometry(circling(1.0), BODY_FROM_BASE), base(1.0), base(1.0 + 1e-6)
    linear = here[:3, :3].T @ (there - here)[:3, 3]
    angular = log_rotation(here[:3, :3].T @ there[:3, :3])
    np.testing.assert_allclose(out.twist, np.concatenate([linear, angular]) / 1e-6, atol=1e-4)


def test_the_bases_covariance_agrees_with_sampling():
    random = np.random.default_rng(0)
    root = random.normal(size=(6, 6)) * np.repeat([0.01, 0.002], 3)[:, None]
    body = circling(1.0).odom_from_body
    pose, covariance = base_in_parent(body, root @ root.T, BODY_FROM_BASE)
    errors = []
    for step in random.normal(size=(4000, 6)) @ root.T:
        sample = retract(body, step) @ BODY_FROM_BASE
        errors.append([*(sample - pose)[:3, 3], *log_rotation(sample[:3, :3] @ pose[:3, :3].T)])
    sigmas = np.sqrt(np.diag(covariance))
    assert abs((np.cov(errors, rowvar=False) - covariance) / np.outer(sigmas, sigmas)).max() < 0.1
