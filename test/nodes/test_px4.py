"""Against the formulas of MAVROS' odometry plugin, with its static transforms as angles."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from gmmloc_ros.geometry.poses import make_pose
from gmmloc_ros.nodes.outputs.odometry import BaseOdometry
from gmmloc_ros.nodes.outputs.px4 import vehicle_odometry_fields

NED_FROM_ODOM = Rotation.from_euler("xyz", [np.pi, 0, np.pi / 2]).inv()
FRD_FROM_BASE = Rotation.from_euler("xyz", [np.pi, 0, 0]).inv()


@pytest.mark.parametrize("seed", range(5))
def test_px4_gets_what_mavros_would_send(seed):
    random = np.random.default_rng(seed)
    attitude, position = Rotation.random(random_state=seed), random.normal(size=3)
    twist, roots = random.normal(size=6), random.normal(size=(2, 6, 6))
    pose_covariance, twist_covariance = roots @ roots.transpose(0, 2, 1)
    pose = make_pose(attitude.as_matrix(), position)
    ours = vehicle_odometry_fields(BaseOdometry(pose, pose_covariance, twist, twist_covariance))

    ned_from_frd = NED_FROM_ODOM * attitude * FRD_FROM_BASE.inv()
    ned, frd, body = (r.as_matrix() for r in (NED_FROM_ODOM, FRD_FROM_BASE, ned_from_frd.inv()))
    theirs = {
        "position": ned @ position,
        "velocity": frd @ twist[:3],
        "angular_velocity": frd @ twist[3:],
        "position_variance": np.diag(ned @ pose_covariance[:3, :3] @ ned.T),
        "velocity_variance": np.diag(frd @ twist_covariance[:3, :3] @ frd.T),
        # MAVROS leaves this one about the parent's axes; the message asks for the body's.
        "orientation_variance": np.diag(body @ ned @ pose_covariance[3:, 3:] @ ned.T @ body.T),
    }
    for name, expected in theirs.items():
        np.testing.assert_allclose(ours[name], expected, atol=1e-5, err_msg=name)
    assert (Rotation.from_quat(np.roll(ours["q"], -1)).inv() * ned_from_frd).magnitude() < 1e-6


def test_a_level_vehicle_that_climbs_nose_first_along_y_heads_along_x_with_z_falling():
    pose = make_pose(Rotation.from_euler("z", 90, degrees=True).as_matrix(), np.array([0, 2, 1]))
    twist = np.array([3, 0, 1, 0, 0, 0])
    ours = vehicle_odometry_fields(BaseOdometry(pose, np.eye(6), twist, np.eye(6)))
    np.testing.assert_allclose(np.abs(ours["q"]), [1, 0, 0, 0], atol=1e-6)
    assert (ours["position"].tolist(), ours["velocity"].tolist()) == ([2, 0, -1], [3, 0, -1])
