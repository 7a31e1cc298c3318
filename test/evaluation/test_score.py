import json
import subprocess
import sys
from dataclasses import asdict

import numpy as np
import pytest

from gmmloc_ros.errors import InputError
from gmmloc_ros.evaluation.score import score
from gmmloc_ros.geometry.poses import exp_rotation, make_pose, retract
from gmmloc_ros.geometry.trajectory import Trajectory
from gmmloc_ros.io.trajectories.files import read_trajectory
from gmmloc_ros.simulation.flight import AT_REST, QUERY_FLIGHT

STAMPS = np.arange(2000, dtype=np.int64) * 5_000_000
TRUTH = Trajectory(STAMPS, QUERY_FLIGHT.poses(STAMPS / 1e9))


def test_figures_agree_with_the_independent_scorer(write_tum, shared, tmp_path):
    euroc = shared / "data/euroc"
    recording, truth_file = euroc / "MH_05_query", euroc / "truth/MH_05_query.csv"
    truth, random = read_trajectory(truth_file), np.random.default_rng(0)
    images = np.loadtxt(recording / "mav0/cam0/data.csv", np.int64, delimiter=",", usecols=0)
    posed = np.array(
        [s for s in images[random.random(len(images)) < 0.9] if truth.at(s) is not None]
    )
    steps = random.normal(0, 0.01, (len(posed), 6))
    steps[10, 4], steps[20, 1] = 0.4, 0.12
    poses = np.array([retract(truth.at(s), step) for s, step in zip(posed, steps, strict=True)])
    shifts = random.choice([0, 1_500_000, 3_000_000], len(posed), p=[0.8, 0.1, 0.1])
    shifts[[10, 20]] = 0
    write_tum(tmp_path / "run.tum", Trajectory(posed + shifts, poses))
    command = [
        sys.executable,
        shared / "tools/score.py",
        tmp_path / "run.tum",
        recording,
        truth_file,
    ]
    expected = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)
    result = score(read_trajectory(tmp_path / "run.tum"), truth, images)
    ours = asdict(result.unaligned) | {"images": result.images}
    assert expected["wrong"] == 2
    assert {name: ours[name] for name in expected} == pytest.approx(expected, abs=0.0051)


def test_a_rigid_offset_counts_only_unaligned():
    offset = make_pose(exp_rotation(np.array([0, 0, 0.2])), np.array([1.0, 0, 0]))
    result = score(Trajectory(STAMPS, offset @ TRUTH.map_from_body), TRUTH, STAMPS)
    assert (result.unaligned.recall_percent, result.unaligned.wrong) == (0, len(STAMPS))
    assert result.se3_aligned.recall_percent == 100
    assert result.se3_aligned.max_cm < 1e-4


def test_aligning_a_run_at_rest_does_not_turn_it():
    truth = Trajectory(STAMPS, AT_REST.poses(STAMPS / 1e9))
    poses = truth.map_from_body.copy()
    poses[:, :3, 3] += np.random.default_rng(0).normal(0.02, 0.001, (len(STAMPS), 3))
    assert score(Trajectory(STAMPS, poses), truth, STAMPS).se3_aligned.mean_degrees < 0.01


@pytest.mark.parametrize(("claimed", "inside", "ratio"), [(1, 97.1, 1), (1 / 3, 19.9, 1 / 3)])
def test_an_overconfident_covariance_is_told_from_an_honest_one(claimed, inside, ratio):
    root = exp_rotation(np.array([0.5, 0.3, 0.8])) * [0.001, 0.004, 0.02]
    poses = TRUTH.map_from_body.copy()
    poses[:, :3, 3] += np.random.default_rng(0).normal(size=(len(STAMPS), 3)) @ root.T
    covariances = np.tile(claimed**2 * root @ root.T, (len(STAMPS), 1, 1))
    honesty = score(Trajectory(STAMPS, poses), TRUTH, STAMPS, covariances).covariance
    assert honesty.inside_3_sigma_percent == pytest.approx(inside, abs=2)
    assert honesty.median_sigma_over_rms == pytest.approx(ratio, rel=0.05)


def test_no_pose_has_no_recall_and_no_error():
    result = score(Trajectory(STAMPS[:0], np.empty((0, 4, 4))), TRUTH, STAMPS - 10**9)
    assert result.images == 1800
    assert (result.unaligned.recall_percent, result.unaligned.mean_cm) == (0, None)


def test_the_truth_of_another_flight_is_refused():
    with pytest.raises(InputError, match="covers none"):
        score(TRUTH, TRUTH, STAMPS + 10**12)
