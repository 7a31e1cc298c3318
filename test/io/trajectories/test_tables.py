"""One path, as each tool exports it."""

from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from gmmloc_ros.errors import InputError
from gmmloc_ros.io.scans.clouds import read_scan
from gmmloc_ros.io.trajectories.files import read_trajectory, read_with_layout
from gmmloc_ros.io.trajectories.tables import holds_poses

COUNT, START_NS = 12, 1_650_000_000_950_000_000
STAMPS = [START_NS + 20_000_000 * i for i in range(COUNT)]
POSITIONS = np.array([[3 - 0.02 * i, -1 + 0.01 * i, 1.5] for i in range(COUNT)])
ATTITUDES = Rotation.from_euler("ZYX", [[70 + 4 * i, -8, 11] for i in range(COUNT)], degrees=True)
START = ":start=1650000000.95"


def fields(i):
    def joined(values):
        return ",".join(f"{value:.9f}" for value in values)

    attitude, (sec, nsec) = ATTITUDES[i], divmod(STAMPS[i], 10**9)
    return {
        **{"i": i, "frame": i + 41, "ns": STAMPS[i], "us": STAMPS[i] // 1000, "sec": sec},
        **{"nsec": nsec, "s": f"{sec}.{nsec:09d}", "late": sec + 7, "since": f"{0.02 * i:.2f}"},
        **{"p": joined(POSITIONS[i]), "mm": joined(1000 * POSITIONS[i])},
        **dict(zip("xyz", POSITIONS[i], strict=True)),
        **dict(zip(["qx", "qy", "qz", "qw"], attitude.as_quat(), strict=True)),
        "xyzw": joined(attitude.as_quat()),
        "wxyz": joined(np.roll(attitude.as_quat(), 1)),
        "rpy": joined(attitude.as_euler("xyz")),
        "ypr_deg": joined(attitude.as_euler("ZYX", degrees=True)),
        "xyz_deg": joined(attitude.as_euler("XYZ", degrees=True)),
        "helical": joined(attitude.as_rotvec()),
        "matrix": joined(np.column_stack([attitude.as_matrix(), POSITIONS[i]]).ravel()),
    }


def named(prefix, axes):
    return ",".join(prefix + axis for axis in axes)


OPTITRACK = (
    "Format Version,1.25,Take Name,t,Rotation Type,Quaternion,Length Units,Millimeters\n\n"
    f",Type,{'Rigid Body,' * 14}Marker,Marker,Marker\n"
    f",Name,{'wand,' * 7}{'quad,' * 7}m,m,m\n,ID{',1' * 17}\n"
    f",,{('Rotation,' * 4 + 'Position,' * 3) * 2}Position,Position,Position\n"
    f"Frame,Time (Seconds),{'X,Y,Z,W,X,Y,Z,' * 2}X,Y,Z"
)
VICON = "Objects\n50\n,,Global Angle quad:quad,,,,,\nFrame,Sub Frame,RX,RY,RZ,TX,TY,TZ\n"
ECHO = (
    "header:\n  seq: {i}\n  stamp: \n    secs: {sec}\n    nsecs:  {nsec}\n  frame_id: 'map'\n"
    "child_frame_id: base\npose:\n  pose:\n    position:\n      x: {x}\n      y: {y}\n"
    "      z: {z}\n    orientation:\n      x: {qx}\n      y: {qy}\n      z: {qz}\n      w: {qw}\n"
    "  covariance:\n  - 0.0\ntwist:\n  twist:\n    linear:\n      x: 9.0\n---"
)
EXPORTS = {
    "numbered": ("stamp,px,py,pz,q_0,q_1,q_2,q_3", "{s},{p},{wxyz}", ""),
    "attitude first": ("ori.w,ori.x,ori.y,ori.z,Time,X,Y,Z", "{wxyz},{s},{p}", ""),
    "camel case": ("Time [us],posX,posY,posZ,rotW,rotX,rotY,rotZ", "{us},{p},{wxyz}", ""),
    "millimetres": ("t,x (mm),y (mm),z (mm),qx,qy,qz,qw", "{s},{mm},{xyzw}", ""),
    "units below": ("t,x,y,z,qx,qy,qz,qw\nus,mm,mm,mm,-,-,-,-", "{us},{mm},{xyzw}", ""),
    "remark below": ("# t x y z qw qx qy qz\n# x y z are of the marker", "{s},{p},{wxyz}", ""),
    "remark beside": ("# t x y z qw qx qy qz in hall 2, Monday", "{s},{p},{wxyz}", ""),
    "fewer names": ("# columns: t x y z qw qx qy qz", "{s},{p},{wxyz},1,2,3", ""),
    "a remark": ("# flown in the big hall on a Monday", "{s},{p},{xyzw}", ""),
    "receipt": ("recv_time,stamp,x,y,z,qx,qy,qz,qw", "{late},{s},{p},{xyzw}", ""),
    "two units": ("time_s,time_ns,x,y,z,qx,qy,qz,qw", "{s},{ns},{p},{xyzw}", ""),
    "sec and nsec": ("", "{sec},{nsec},{p},{xyzw}", ""),
    "counter first": ("", "{i},{ns},{p},{xyzw}", ""),
    "microseconds": ("", "{us},{p},{xyzw}", ""),
    "TUM with commas": ("", "{ns},{p},{xyzw}", ""),
    "EuRoC with no header": ("", "{ns},{p},{wxyz}", ""),
    "ros2 odometry": ("", "{sec},{nsec},odom,base,{p},{xyzw}" + ",0.0" * 78, ""),
    "rostopic tf": (
        "%time,field.transforms0.header.stamp,field.transforms0.child_frame_id,"
        + named("field.transforms0.transform.translation.", "xyz")
        + named(",field.transforms0.transform.rotation.", "xyzw").replace(",,", ","),
        "1,{ns},wand,0,1,2,0,0,0,1\n{late},{ns},quad,{p},{xyzw}",
        ":quad",
    ),
    "PlotJuggler": (
        "__time,/baro/header/stamp,/local_position/header/stamp/nanosec,"
        "/local_position/header/stamp/sec,"
        f"{named('/local_position/pose/orientation/', 'wxyz')},"
        f"{named('/local_position/pose/position/', 'xyz')}",
        "{late}.1,{late}.0,,,,,,,,,\n{late}.2,,{nsec}.000,{sec}.000,{wxyz},{p}",
        "",
    ),
    "PX4": ("timestamp,x,y,z,q[0],q[1],q[2],q[3]", "{frame}0000,{p},{wxyz}", START + ":rate=50"),
    "echo": ("", ECHO, ""),
    "radians": ("t,x,y,z,roll,pitch,yaw", "{s},{p},{rpy}", ""),
    "degrees": ("t,x,y,z,yaw,pitch,roll", "{s},{p},{ypr_deg}", ""),
    "Euler": ("t,x,y,z,rx_deg,ry_deg,rz_deg", "{s},{p},{xyz_deg}", ":euler=xyz"),
    "columns": ("a,b,c,d,e,f,g,h", "{wxyz},{mm},{s}", ":columns=qw,qx,qy,qz,x_mm,y_mm,z_mm,t"),
    "KITTI": ("", "{matrix}", START + ":rate=50"),
    "stamped matrices": ("", "{s},{matrix},0,0,0,1", ""),
    "OptiTrack": (OPTITRACK, "{i},{since},,,,,,,,{xyzw},{mm},1,2,3", START + ":quad"),
    "Vicon": (
        VICON + ",,rad,rad,rad,mm,mm,mm",
        "{frame},0,{helical},{mm}",
        START + ":euler=helical",
    ),
}


def write(folder, name, change=lambda rows: rows):
    header, row, options = EXPORTS[name]
    rows = change([row.format(**fields(i)) for i in range(COUNT)])
    (folder / "poses.csv").write_text("\n".join([header, *rows, ""]))
    return Path(f"{folder / 'poses.csv'}{options}")


@pytest.mark.parametrize("name", EXPORTS)
def test_each_export_gives_the_path_and_is_no_scan(tmp_path, name):
    trajectory = read_trajectory(write(tmp_path, name))
    assert trajectory.stamps_ns.tolist() == STAMPS
    assert np.allclose(trajectory.map_from_body[:, :3, 3], POSITIONS)
    assert np.allclose(trajectory.map_from_body[:, :3, :3], ATTITUDES.as_matrix(), atol=1e-7)
    assert holds_poses(tmp_path / "poses.csv") or name == "columns"
    with pytest.raises(InputError):
        read_scan(tmp_path / "poses.csv")


def test_the_columns_and_the_order_are_said(tmp_path):
    _, layout = read_with_layout(write(tmp_path, "attitude first"))
    assert "stamp from Time (column 5)" in layout
    assert "quaternion wxyz from ori.w ori.x ori.y ori.z (column 1, 2, 3, 4)" in layout


def test_px4_counts_microseconds_from_boot(tmp_path):
    write(tmp_path, "PX4")
    assert read_trajectory(tmp_path / "poses.csv").stamps_ns[0] == 410_000_000


def test_kitti_takes_the_times_beside_it(tmp_path):
    write(tmp_path, "KITTI")
    (tmp_path / "times.txt").write_text("".join(f"{0.1 * i:e}\n" for i in range(COUNT)))
    assert read_trajectory(tmp_path / "poses.csv").stamps_ns[-1] == 1_100_000_000


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("Vicon", "Vicon, with frame numbers and a relative clock.*start=SECONDS"),
        ("OptiTrack", "OptiTrack, .*start=SECONDS"),
        ("KITTI", "KITTI matrices.*rate=HZ"),
        ("Euler", "Euler order of rx_deg ry_deg rz_deg.*euler="),
        ("columns", "no quaternion or attitude is understood among the columns 'a', 'b'"),
        ("rostopic tf", "several frames.*'quad', 'wand'"),
    ],
)
def test_what_a_file_cannot_say_is_asked_for(tmp_path, name, cause):
    write(tmp_path, name)
    with pytest.raises(InputError, match=cause):
        read_trajectory(tmp_path / "poses.csv")


@pytest.mark.parametrize(
    ("header", "cause"),
    [
        ("t,x,y,z,q1,q2,q3,q4", "'q1', 'q2', 'q3', 'q4'"),
        ("# time position quaternion(w,x,y,z)", "no quaternion"),
        ("t,x,y,z,w,x,y,z", "no quaternion"),
        ("t,x[毫米],y[毫米],z[毫米],qw,qx,qy,qz", "the unit of"),
        ("id,x,y,z,qw,qx,qy,qz", "no stamp"),
        ("t,x[yd],y[yd],z[yd],qw,qx,qy,qz", "the unit of 'x.yd.' is not understood"),
        ("t,x,y,z,roll_rate,pitch_rate,yaw_rate,thrust", "no quaternion or attitude"),
    ],
)
def test_a_header_is_never_ignored(tmp_path, header, cause):
    (tmp_path / "a.csv").write_text(header + "\n{s},{p},{wxyz}\n".format(**fields(0)))
    with pytest.raises(InputError, match=cause):
        read_trajectory(tmp_path / "a.csv")


@pytest.mark.parametrize("row", [0, 5])
@pytest.mark.parametrize("lost", [",,,,,,,", ",0,0,0,0,0,0,0", ",nan" * 7, ",1,2,3,0,0,0,0"])
def test_a_dropout_costs_its_row_only(tmp_path, caplog, row, lost):
    def drop(rows):
        return [*rows[:row], rows[row].partition(",")[0] + lost, *rows[row + 1 :]]

    stamps_ns = read_trajectory(write(tmp_path, "a remark", drop)).stamps_ns
    assert stamps_ns.tolist() == STAMPS[:row] + STAMPS[row + 1 :]
    assert "left out 1 rows" in caplog.text


def test_vicon_keeps_its_clock_through_dropouts_and_stops_at_the_next_section(tmp_path):
    path = write(tmp_path, "Vicon", lambda rows: ["41,0,,,,,,", *rows[2:], "", "Devices", "1000"])
    assert read_trajectory(path).stamps_ns.tolist() == STAMPS[2:]


def test_points_with_normals_are_no_poses(tmp_path):
    random = np.random.default_rng(0)
    normals = Rotation.random(50, 1).apply([0, 0, 1])
    rows = np.column_stack([random.uniform(0, 5, (50, 4)), normals, np.zeros(50)])
    np.savetxt(tmp_path / "cloud.txt", rows)
    assert not holds_poses(tmp_path / "cloud.txt")
    with pytest.raises(InputError, match="looks like a point cloud"):
        read_trajectory(tmp_path / "cloud.txt")


@settings(derandomize=True, database=None, deadline=None, max_examples=300)
@given(st.sampled_from(list(EXPORTS)), st.integers(0, 9999))
def test_a_damaged_export_gives_rigid_poses_or_a_refusal(tmp_path_factory, damage, name, seed):
    folder = tmp_path_factory.getbasetemp()
    path, file = write(folder, name, lambda rows: rows[:4]), folder / "poses.csv"
    file.write_bytes(damage(file.read_bytes(), seed))
    holds_poses(file)
    with suppress(InputError):
        trajectory = read_trajectory(path)
        assert np.allclose(np.linalg.det(trajectory.map_from_body), 1)
        assert (np.diff(trajectory.stamps_ns) > 0).all()
