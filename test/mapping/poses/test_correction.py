from dataclasses import replace

import numpy as np
import pytest

import gmmloc_ros
from gmmloc_ros.geometry.poses import make_pose
from gmmloc_ros.geometry.trajectory import Trajectory
from gmmloc_ros.mapping.poses.offset import PoseOffset
from gmmloc_ros.mapping.scan.surface import Surface
from gmmloc_ros.mapping.visual import build_structure
from gmmloc_ros.maps.mixture import principal_axes
from gmmloc_ros.maps.storage import load_map
from gmmloc_ros.maps.voxels import hash_mixture
from gmmloc_ros.simulation.files import mapping_recording
from gmmloc_ros.simulation.sensors import make_rig


@pytest.fixture(scope="module")
def flight(room):
    return replace(mapping_recording(room), rig=make_rig())


@pytest.fixture(scope="module")
def mixture(simulated_map):
    return load_map(simulated_map).mixture


def build(flight, describer, mixture, drift_m, overrides=None):
    """The structure from poses that drift along a line, and its keyframes' error on each axis."""
    frames, settings = flight.posed_frames(), gmmloc_ros.load_settings(overrides=overrides or {})
    drifts = np.linspace(0, drift_m, len(frames))[:, None] * [0.7, -0.6, 0.4]
    poses = [make_pose(np.eye(3), d) @ f.map_from_body for d, f in zip(drifts, frames, strict=True)]
    frames = [replace(f, map_from_body=pose) for f, pose in zip(frames, poses, strict=True)]
    offset = PoseOffset(Trajectory(flight.stamps_ns, np.array(poses)), settings.mapping)
    scan = mixture and Surface(mixture)
    s = build_structure(frames, describer, settings, offset=offset, scan=scan)
    true = np.array([flight.pose(stamp) for stamp in s.keyframe_stamps_ns.tolist()])
    errors = (s.keyframe_poses - true @ flight.rig.cameras[0].body_from_camera)[:, :3, 3]
    return s, np.sqrt(np.mean(errors**2))


def test_drifting_poses_are_bent_onto_the_scan(flight, describer, mixture, caplog):
    structure, error_m = build(flight, describer, mixture, 0.1)
    assert error_m < 0.004 and error_m / 2 < structure.position_sigma_m < 0.005
    assert "bent onto it: keyframes moved by 5." in caplog.text


@pytest.mark.parametrize("with_scan", [True, False])
def test_drift_that_stays_counts_in_the_maps_error(flight, describer, mixture, with_scan):
    kept = {"scan.correct_poses": False}
    structure, error_m = build(flight, describer, mixture if with_scan else None, 0.05, kept)
    assert error_m > 0.015 and error_m / 2.5 < structure.position_sigma_m < 2.5 * error_m


def test_true_poses_are_kept_against_a_warped_scan(flight, describer, mixture, caplog):
    means = mixture.means + 0.04 * np.sin(1.5 * mixture.means[:, [1, 2, 0]])
    warped = hash_mixture(means, *principal_axes(mixture.covariances), 0.5)
    assert build(flight, describer, warped, 0.0)[1] < 0.001
    assert "the given poses are kept" in caplog.text
