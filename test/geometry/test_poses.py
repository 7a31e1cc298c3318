import gtsam
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from gmmloc_ros.geometry import poses
from gmmloc_ros.geometry.trajectory import Trajectory

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=60)
vectors = st.tuples(*[st.floats(-1.8, 1.8)] * 3).map(np.array)
rigid = st.builds(poses.make_pose, vectors.map(poses.exp_rotation), vectors)


@seeded
@given(vectors, st.sampled_from([0, 1e-12, 1e-7, 1e-4, 1, 3, np.pi - 1e-6, np.pi - 1e-9, np.pi]))
@example(np.array([0.0, -1, 1]), np.pi)
def test_rotation_vectors_agree_with_scipy_at_every_angle(direction, angle):
    axis = direction + np.array([1e-3, 0, 0])
    vector = angle * axis / np.linalg.norm(axis)
    rotation = Rotation.from_rotvec(vector).as_matrix()
    assert abs(poses.exp_rotation(vector) - rotation).max() < 1e-12
    assert abs(poses.exp_rotation(poses.log_rotation(rotation)) - rotation).max() < 1e-7


@seeded
@given(rigid, rigid, vectors)
def test_transforms_compose_and_invert_as_their_names_say(a_from_b, b_from_c, point):
    in_a = poses.transform(a_from_b, poses.transform(b_from_c, point))
    assert np.allclose(poses.transform(poses.invert(a_from_b @ b_from_c), in_a), point)


@seeded
@given(rigid, vectors, vectors)
def test_local_undoes_retract_and_measures_the_separation(pose, turn, move):
    moved = poses.retract(pose, np.r_[turn, move])
    assert np.allclose(poses.local(pose, moved), np.r_[turn, move], atol=1e-7)
    assert np.allclose(poses.separation(pose, moved), np.linalg.norm([move, turn], axis=1))


@seeded
@given(rigid)
def test_the_tangent_and_its_adjoint_are_gtsams(pose):
    step = 1e-5 * np.array([1.0, -2, 3, 4, 5, -6])
    assert abs(poses.retract(pose, step) - gtsam.Pose3(pose).retract(step).matrix()).max() < 1e-8
    assert np.allclose(poses.adjoint(pose), gtsam.Pose3(pose).AdjointMap())


def test_the_covariance_for_ros_is_that_of_samples_in_the_parent_frame():
    random = np.random.default_rng(0)
    pose = poses.make_pose(poses.exp_rotation(np.array([0.5, -1, 2])), np.array([30, -20, 5]))
    root = random.normal(size=(6, 6)) * 1e-3 * np.array([1, 2, 4, 8, 1, 3])[:, None]
    samples = np.array([poses.retract(pose, root @ draw) for draw in random.normal(size=(5000, 6))])
    turns = Rotation.from_matrix(samples[:, :3, :3] @ pose[:3, :3].T).as_rotvec()
    sampled = np.cov(np.hstack([samples[:, :3, 3], turns]).T)
    whiten = np.linalg.inv(np.linalg.cholesky(poses.covariance_in_parent(pose, root @ root.T)))
    assert abs(whiten @ sampled @ whiten.T - np.eye(6)).max() < 0.08


def test_a_trajectory_is_interpolated_only_across_short_gaps():
    start_ns = 1_403_638_537_577_829_377
    steps = np.outer([0, 1, 2], [0, 0, 0.4, 1, 0, 0])
    path = np.array([poses.retract(np.eye(4), step) for step in steps])
    trajectory = Trajectory(start_ns + np.array([0, 10**8, 10**9]), path)
    quarter = trajectory.at(start_ns + 25_000_000)
    assert poses.local(np.eye(4), quarter) == pytest.approx(steps[1] / 4)
    assert np.array_equal(trajectory.at(start_ns - 500_000), path[0])
    assert np.array_equal(trajectory.at(start_ns + 10**9), path[2])
    assert [trajectory.at(start_ns + ns) for ns in (-(10**7), 5 * 10**8, 2 * 10**9)] == [None] * 3
