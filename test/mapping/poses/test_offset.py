from dataclasses import replace

import numpy as np
import pytest

import gmmloc_ros
from gmmloc_ros.config.mapping import MappingSettings
from gmmloc_ros.geometry.poses import invert, retract, separation
from gmmloc_ros.geometry.trajectory import Trajectory
from gmmloc_ros.io.trajectories.files import read_trajectory
from gmmloc_ros.mapping.poses.offset import PoseOffset
from gmmloc_ros.maps.storage import load_map
from gmmloc_ros.simulation.recording import SimulatedRecording

ELSEWHERE = retract(np.eye(4), np.array([0.3, -0.2, 1.0, 5.0, 1.0, 0.0]))


def of_a_marker(poses, turn_deg, shift_m, delay_ms):
    mount = retract(np.eye(4), np.r_[np.radians(turn_deg), shift_m])
    return Trajectory(poses.stamps_ns + round(delay_ms * 1e6), poses.map_from_body @ mount)


def fitted(room, *offset, frames=60):
    """The offset, after seeing noisy poses of another frame; and the errors that it leaves."""
    truth, random = SimulatedRecording(room, duration_s=16.0).truth(), np.random.default_rng(0)
    stamps = truth.stamps_ns[100:-100:40][:frames]
    true = np.array([truth.at(stamp) for stamp in stamps.tolist()])
    seen = np.array([retract(ELSEWHERE @ pose, random.normal(0, 2e-4, 6)) for pose in true])
    found = PoseOffset(of_a_marker(truth, *offset), MappingSettings())
    rounds = sum(found.refit(stamps, seen) for _ in range(4))
    errors = [separation(*pair) for pair in zip(found.corrected(stamps), true, strict=True)]
    return found, rounds, np.max(errors, axis=0)


@pytest.mark.parametrize(
    ("offset", "said"),
    [
        (([3, 0, -4], [0, 0, 0], 0), "are turned by 5.0 degrees;"),
        (([0, 0, 0], [0, 0.06, 0.08], 0), "are 10 cm from the IMU;"),
        (([0, 0, 0], [0, 0, 0], 30), "are stamped 30 ms late;"),
        (
            ([0, 2, 0], [0, 0.1, 0], -20),
            "2.0 degrees and 10 cm from the IMU and stamped 20 ms early",
        ),
    ],
)
def test_a_turn_a_shift_and_a_delay_are_found_and_named(room, caplog, offset, said):
    found, rounds, (error_m, error_rad) = fitted(room, *offset)
    found.report()
    assert error_m < 0.004 and error_rad < 0.001 and rounds < 4
    assert said in caplog.text


@pytest.mark.parametrize(
    ("offset", "frames"), [(([0.3, 0, 0], [0, 0.02, 0], 3), 60), (([3, 0, 0], [0, 0, 0], 0), 5)]
)
def test_a_small_offset_or_one_seen_in_few_frames_is_left_in(room, caplog, offset, frames):
    found, rounds, _ = fitted(room, *offset, frames=frames)
    found.report()
    assert rounds == 0 and (found.given_from_body == np.eye(4)).all() and not caplog.text


def test_the_last_image_is_delayed_too_though_the_poses_end_there(room):
    truth = SimulatedRecording(room, duration_s=16.0).truth()
    stamps = truth.stamps_ns[100:-100:40]
    true = np.array([truth.at(stamp) for stamp in stamps.tolist()])
    late = of_a_marker(truth, [0, 0, 0], [0, 0, 0], 40)
    kept = late.stamps_ns <= stamps[-1]
    found = PoseOffset(
        Trajectory(late.stamps_ns[kept], late.map_from_body[kept]), MappingSettings()
    )
    for _ in range(3):
        found.refit(stamps, true)
    assert separation(late.at(int(stamps[-1])), true[-1])[0] > 0.015
    assert separation(found.corrected(stamps)[-1], true[-1])[0] < 0.003


def test_real_images_with_a_markers_poses_give_the_map_of_the_true_ones(
    shared, mh05_map, tmp_path, caplog, write_tum
):
    flight = shared / "data/euroc/MH_05_map"
    truth = read_trajectory(flight / "mav0/state_groundtruth_estimate0/data.csv")
    truth = replace(truth, stamps_ns=truth.stamps_ns[::2], map_from_body=truth.map_from_body[::2])
    write_tum(tmp_path / "poses.tum", of_a_marker(truth, [2, -3, 2], [0, 0, 0], 25))
    built = gmmloc_ros.build_map(flight, tmp_path / "map", poses=tmp_path / "poses.tum")
    assert "the map is built from corrected poses" in caplog.text and built.up == (0, 0, 1)
    assert built.observations > 0.95 * gmmloc_ros.map_info(mh05_map).observations
    structure = load_map(tmp_path / "map").structure
    bodies = structure.keyframe_poses @ invert(structure.cameras[0].body_from_camera)
    stamps = structure.keyframe_stamps_ns.tolist()
    errors = [separation(truth.at(stamp), body) for stamp, body in zip(stamps, bodies, strict=True)]
    assert (np.median(errors, axis=0) < [0.005, np.radians(0.5)]).all()


@pytest.mark.parametrize("with_scan", [True, False])
def test_a_rough_lens_is_not_taken_for_an_offset(shared, tmp_path, caplog, with_scan):
    folder = shared / "data/handheld"
    scan = folder / "kitchen_scan.ply" if with_scan else None
    built = gmmloc_ros.build_map(folder / "kitchen_map", tmp_path / "map", scan=scan)
    assert "corrected poses" not in caplog.text and "bent" not in caplog.text
    assert not with_scan or built.scan_fit.on_surface >= 0.68
