import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from gmmloc_ros.errors import InputError
from gmmloc_ros.geometry.poses import make_pose
from gmmloc_ros.geometry.trajectory import Trajectory
from gmmloc_ros.io.trajectories.files import quaternion_xyzw, read_trajectory

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=60)
rotations = st.tuples(*[st.floats(-4, 4) | st.sampled_from([0, np.pi])] * 3).map(
    Rotation.from_rotvec
)
STAMP_NS = 1403638537577829633
POSE = make_pose(Rotation.from_quat([0.1, 0.5, 0.7, 0.5]).as_matrix(), np.array([1, 2, 3]))


def read(tmp_path, text):
    (tmp_path / "poses.txt").write_text(text)
    return read_trajectory(tmp_path / "poses.txt")


@seeded
@given(st.sets(st.integers(-(10**9), 4 * 10**18), min_size=1, max_size=5), rotations)
def test_tum_keeps_every_nanosecond_and_survey_coordinates(
    write_tum, tmp_path_factory, stamps, rotation
):
    path = tmp_path_factory.getbasetemp() / "written.tum"
    pose = make_pose(rotation.as_matrix(), np.array([465_000.1234, 5_249_000.5678, 410.0]))
    write_tum(path, Trajectory(np.array(sorted(stamps)), np.array([pose] * len(stamps))))
    back = read_trajectory(path)
    assert back.stamps_ns.tolist() == sorted(stamps)
    assert abs(back.map_from_body - pose).max() < 1e-6


@seeded
@given(rotations)
def test_quaternions_agree_with_scipy(rotation):
    quaternion = quaternion_xyzw(rotation.as_matrix())
    assert abs(quaternion @ rotation.as_quat()) == pytest.approx(1, abs=1e-12)
    assert quaternion[3] >= 0


@pytest.mark.parametrize(
    "text",
    [
        "1403638537.577829633 1 2 3 0.1 0.5 0.7 0.5",
        "1403638537577829633 1 2 3 0.1 0.5 0.7 0.5",
        "1403638537,577829633;1;2;3;0,1;0,5;0,7;0,5",
        "1403638537577829633,1,2,3,0.5,0.1,0.5,0.7",
        "1403638537.577829633;1;2;3;0.5;0.1;0.5;0.7" + ";0" * 9,
        "#time(ns),px,py,pz,qx,qy,qz,qw\n1403638537577829633,1,2,3,0.1,0.5,0.7,0.5",
        "qw qx qy qz x y z timestamp\n0.5 0.1 0.5 0.7 1 2 3 1403638537.577829633",
        "#timestamp, p_RS_R_x [m], p_RS_R_y [m], p_RS_R_z [m], q_RS_w [], q_RS_x [], q_RS_y [], "
        "q_RS_z []\n1403638537.577829633,1,2,3,0.5,0.1,0.5,0.7",
    ],
    ids=range(8),
)
def test_each_layout_gives_the_same_pose(tmp_path, text):
    trajectory = read(tmp_path, text)
    assert trajectory.stamps_ns.tolist() == [STAMP_NS]
    assert np.allclose(trajectory.map_from_body[0], POSE)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("1403638537577829633;1;2;3;0.5;0.1;0.5;0.7", "cannot tell TUM's quaternion order"),
        ("1 0 0 0 0 1 0 0 0 0 1 0", "KITTI matrices"),
        ("1.5 0 0 0 0 0 0 1\n2.5 0 0 0 0 0 0 2", "line 2: the quaternion has length 2"),
        ("1.5 0 0 0", "a stamp, a position and a quaternion"),
    ],
)
def test_what_could_be_misread_is_refused(tmp_path, text, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, text)


def test_rows_are_sorted_and_those_with_no_value_are_left_out(tmp_path, caplog):
    rows = ["3.5 3", "1.5 1", "2.5 nan", "1.5 7"]
    trajectory = read(tmp_path, "".join(f"{row} 0 0 0 0 0 1\n" for row in rows))
    assert trajectory.map_from_body[:, 0, 3].tolist() == [1, 3]
    assert "left out 2 rows" in caplog.text


def test_a_run_with_no_pose_is_an_empty_trajectory(tmp_path):
    assert read(tmp_path, "").map_from_body.shape == (0, 4, 4)
