import json
import struct
from contextlib import suppress

import numpy as np
import pytest
import trimesh
from hypothesis import given, settings
from hypothesis import strategies as st

from gmmloc_ros.config.inputs import InputSettings
from gmmloc_ros.errors import InputError
from gmmloc_ros.io.scans import meshes
from gmmloc_ros.io.scans.clouds import load_scan, read_scan

# An L-shaped floor of 3 m2, begun where a fan would leave it, a wall of 2 m2 and a gable of 1 m2.
VERTICES = np.array(
    [
        [2, 1, 0],
        [1, 1, 0],
        [1, 2, 0],
        [0, 2, 0],
        [0, 0, 0],
        [2, 0, 0],
        [2, 0, 1],
        [0, 0, 1],
        [1, 0, 2],
    ],
    float,
)
FACES = [[0, 1, 2, 3, 4, 5], [4, 5, 6, 7], [7, 6, 8]]
TRIANGLES = [[4, 5, 0], [4, 0, 1], [4, 1, 2], [4, 2, 3], [4, 5, 6], [4, 6, 7], [7, 6, 8]]


def ply(form):
    lines = [
        "ply",
        f"format {form} 1.0",
        "element vertex 9",
        *(f"property float {a}" for a in "xyz"),
    ]
    lines += ["element face 3", "property uchar flag", "property list uchar int vertex_indices"]
    head = "\n".join([*lines, "end_header\n"]).encode()
    if form == "ascii":
        rows = [*VERTICES.tolist(), *([7, len(face), *face] for face in FACES)]
        return head + "".join(" ".join(map(str, row)) + "\n" for row in rows).encode()
    faces = (struct.pack(f">BB{len(face)}i", 7, len(face), *face) for face in FACES)
    return head + VERTICES.astype(">f4").tobytes() + b"".join(faces)


def obj():
    vertices = "".join(f"v {x} {y} {z} 1 0 0\nvt 0 0\n" for x, y, z in VERTICES)
    faces = "f 1/1 2/1 3/1 \\\n 4/1 5/1 6/1\nf 5//1 6//1 7//1 8//1 # wall\nf -2 -3 -1\n"
    return f"mtllib absent.mtl\no room\n{vertices}{faces}".encode()


def glb():
    """Its mesh is in millimetres and elsewhere, which its node undoes."""
    scene, matrix = trimesh.Scene(), np.diag([1e-3, 1e-3, 1e-3, 1])
    matrix[:3, 3] = -5
    scene.add_geometry(trimesh.Trimesh(1000 * (VERTICES + 5), TRIANGLES), transform=matrix)
    return scene.export(file_type="glb")


FILES = {
    "text.ply": ply("ascii"),
    "binary.ply": ply("binary_big_endian"),
    "a.obj": obj(),
    "a.glb": glb(),
    "a.stl": trimesh.Trimesh(VERTICES, TRIANGLES).export(file_type="stl"),
}


@pytest.mark.parametrize("name", FILES)
def test_points_cover_the_faces_evenly_and_nothing_else(tmp_path, name):
    (tmp_path / name).write_bytes(FILES[name])
    scan = load_scan(tmp_path / name, InputSettings())
    assert (scan.triangles, scan.area_m2) == (7, pytest.approx(6))
    floor = scan.points[abs(scan.points[:, 2]) < 1e-9]
    counts, _, _ = np.histogram2d(*floor[:, :2].T, bins=8, range=[[0, 2], [0, 2]])
    assert counts[4:, 4:].sum() <= 9  # its corners
    assert abs(counts[:4] / 2500 * 16 - 1).max() < 0.15


def test_a_model_can_be_scaled_and_stood_up(tmp_path):
    (tmp_path / "a.obj").write_text("v 0 0 0\nv 1000 0 0\nv 0 3000 2000\nf 1 2 3\n")
    points = read_scan(tmp_path / "a.obj", InputSettings(scan_scale=0.001, scan_up="y"))
    assert np.allclose([points.min(axis=0), points.max(axis=0)], [[0, -2, 0], [1, 0, 3]])


def test_a_mesh_is_bounded(tmp_path, monkeypatch):
    monkeypatch.setattr(meshes, "MAX_MESH_POINTS", 1000)
    (tmp_path / "a.obj").write_text("v 0 0 0\nv 1e9 0 0\nv 0 1e9 0\nf 1 2 3\n")
    assert len(read_scan(tmp_path / "a.obj")) == 1003
    (tmp_path / "a.ply").write_bytes(FILES["binary.ply"].replace(b"face 3", b"face 3000000000"))
    with pytest.raises(InputError, match="limit of 20,000,000 faces"):
        read_scan(tmp_path / "a.ply")


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"extensionsRequired": ["KHR_draco_mesh_compression"]}, "without compression"),
        ({"buffers": [{"uri": "other.bin", "byteLength": 9}]}, "in other files"),
        ({"accessors": [{"count": 10**10}] * 2}, "declares more values than it holds"),
    ],
)
def test_a_glb_that_cannot_be_read_whole_is_refused(tmp_path, change, cause):
    (size,) = struct.unpack_from("<I", FILES["a.glb"], 12)
    header = json.dumps(json.loads(FILES["a.glb"][20 : 20 + size]) | change).encode()
    (tmp_path / "a.glb").write_bytes(
        b"glTF" + struct.pack("<III4s", 2, 0, len(header), b"JSON") + header
    )
    with pytest.raises(InputError, match=cause):
        read_scan(tmp_path / "a.glb")


@settings(derandomize=True, database=None, deadline=None, max_examples=250)
@given(st.sampled_from(list(FILES)), st.integers(0, 9999))
def test_a_damaged_mesh_gives_finite_points_or_a_refusal(tmp_path_factory, damage, name, seed):
    path = tmp_path_factory.getbasetemp() / name
    path.write_bytes(damage(FILES[name], seed))
    with pytest.MonkeyPatch.context() as patch, suppress(InputError):
        patch.setattr(meshes, "MAX_MESH_POINTS", 1000)
        assert np.isfinite(read_scan(path)).all()
