import numpy as np
import pytest

import gmmloc_ros
from gmmloc_ros.io.trajectories.files import read_trajectory
from gmmloc_ros.maps.storage import load_map


def test_a_real_mono_flight_gets_its_scale_and_admits_the_error_of_it(shared, tmp_path):
    euroc = shared / "data/euroc"
    gmmloc_ros.build_map(euroc / "MH_05_query", tmp_path / "map")
    s, truth = (
        load_map(tmp_path / "map").structure,
        read_trajectory(euroc / "truth/MH_05_query.csv"),
    )
    true = np.array([truth.at(stamp) for stamp in s.keyframe_stamps_ns.tolist()])
    true = true @ s.cameras[0].body_from_camera
    ours, theirs = (
        np.linalg.norm(p[:, :3, 3] - p[0, :3, 3], axis=1) for p in (s.keyframe_poses, true)
    )
    assert ours.sum() / theirs.sum() == pytest.approx(1, abs=0.015)
    assert np.sqrt(np.mean((ours - theirs) ** 2)) < 2 * s.position_sigma_m < 0.3
