from dataclasses import replace

import numpy as np
import pytest

from gmmloc_ros.errors import InputError
from gmmloc_ros.geometry.poses import exp_rotation, make_pose
from gmmloc_ros.geometry.trajectory import Trajectory
from gmmloc_ros.mapping.recorded import Z_UP, PosedRecording
from gmmloc_ros.simulation.recording import SimulatedRecording


def up_of(recording, poses):
    posed = PosedRecording(recording, poses)
    assert list(posed.frames())
    return posed.up(np.eye(4))


def turned(poses, degrees):
    turn = make_pose(exp_rotation(np.radians([degrees, 0, 0])), np.zeros(3))
    return replace(poses, map_from_body=turn @ poses.map_from_body), turn[:3, 2]


@pytest.mark.parametrize("duration_s", [0.5, 2.0, 6.0])
def test_level_poses_keep_z_up_however_short_the_flight(duration_s, room):
    recording = SimulatedRecording(room, duration_s=duration_s)
    assert up_of(recording, recording.truth()) == Z_UP


@pytest.mark.parametrize("degrees", [6, 90, 180])
def test_the_imu_finds_up_in_a_turned_frame(degrees, room, caplog):
    recording = SimulatedRecording(room)
    poses, true_up = turned(recording.truth(), degrees)
    assert np.dot(up_of(recording, poses), true_up) > np.cos(np.radians(1))
    assert "degrees from the vertical" in caplog.text


def test_without_an_imu_z_is_up(room):
    recording = SimulatedRecording(room, has_imu=False)
    assert up_of(recording, turned(recording.truth(), 90)[0]) == Z_UP


def test_only_the_images_that_the_poses_cover_are_posed(room, caplog):
    recording = SimulatedRecording(room)
    truth = recording.truth()
    early = Trajectory(truth.stamps_ns[:200], truth.map_from_body[:200])
    frames = list(PosedRecording(recording, early).frames())
    assert len(frames) == 20 and "only 20 of 120" in caplog.text
    np.testing.assert_allclose(
        frames[7].map_from_body, recording.pose(frames[7].stamp_ns), atol=1e-9
    )


def test_poses_of_another_time_are_refused_with_both_spans(room):
    recording = SimulatedRecording(room)
    truth = recording.truth()
    later = replace(truth, stamps_ns=truth.stamps_ns + 10**11)
    with pytest.raises(InputError, match=r"1700000000\.000 to .* 1700000099\.990 to"):
        next(PosedRecording(recording, later).frames())
