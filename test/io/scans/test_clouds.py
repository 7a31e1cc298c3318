import io
import struct

import laspy
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pypcd4 import Encoding, PointCloud

from gmmloc_ros.errors import InputError
from gmmloc_ros.io.scans.clouds import read_gmm, read_scan

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=100)
ROOM = np.random.default_rng(0).uniform(0, [8, 6, 3], (40, 3)).round(3)
SURVEY = np.array([465_000.0, 5_249_000.0, 410.0])


def rows(points, separator=" "):
    return "".join(separator.join(map(repr, row)) + "\n" for row in points.tolist()).encode()


def ply(points, form, kind="double"):
    """With an element before the vertices, a property before x, and faces after them."""
    lines = ["ply", f"format {form} 1.0", "comment été", "element camera 1", "property uchar a"]
    lines += [f"element vertex {len(points)}", *(f"property {kind} {name}" for name in "ixyz")]
    lines += ["element face 0", "property list uchar int vertex_index", "end_header\n"]
    values = np.column_stack([np.zeros(len(points)), points])
    code = ("<" if "little" in form else ">") + kind[0]
    body = b"7\n" + rows(values) if form == "ascii" else b"7" + values.astype(code).tobytes()
    return "\n".join(lines).encode() + body


def pcd(points, encoding):
    cloud = PointCloud.from_points([np.zeros(len(points)), *points.T], [*"ixyz"], [np.float64] * 4)
    cloud.save(stream := io.BytesIO(), encoding)
    return stream.getvalue()


def las(points, compress):
    data = laspy.create(point_format=3)
    data.header.offsets, data.header.scales = points.min(axis=0).round(), [0.0001] * 3
    data.x, data.y, data.z = points.T
    data.write(stream := io.BytesIO(), do_compress=compress)
    return stream.getvalue()


def gmm(means, covariances):
    bodies = (
        b"\x08\x01\x1a\x18" + mean.tobytes() + b"\x22\x48" + covariance.tobytes()
        for mean, covariance in zip(means, covariances, strict=True)
    )
    return bytes([len(means)]) + b"".join(bytes([len(body)]) + body for body in bodies)


WRITERS = {
    "ascii.ply": lambda points: ply(points, "ascii"),
    "little.ply": lambda points: ply(points, "binary_little_endian"),
    "big.ply": lambda points: ply(points, "binary_big_endian"),
    "ascii.pcd": lambda points: pcd(points, Encoding.ASCII),
    "binary.pcd": lambda points: pcd(points, Encoding.BINARY),
    "compressed.pcd": lambda points: pcd(points, Encoding.BINARY_COMPRESSED),
    "scan.las": lambda points: las(points, False),
    "scan.laz": lambda points: las(points, True),
    "scan.xyz": rows,
    "scan.pts": lambda points: b"%d\n" % len(points) + rows(points),
    "scan.csv": lambda points: b"Z;Y;X\r\n" + rows(points[:, ::-1], ";").replace(b".", b","),
}
COUNTED = list(WRITERS)[:8]


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    folder = tmp_path_factory.mktemp("scans")

    def path(name, content):
        (folder / name).write_bytes(content)
        return folder / name

    return path


@pytest.mark.parametrize("name", WRITERS)
@settings(seeded, max_examples=8)
@given(st.integers(1, len(ROOM)), st.tuples(*[st.floats(-1e7, 1e7)] * 3))
def test_every_format_keeps_millimetres_at_any_place(saved, name, count, offset):
    for points in ROOM[:count] + offset, ROOM + SURVEY:
        assert abs(read_scan(saved(name, WRITERS[name](points))) - points).max() < 1e-4


@pytest.mark.parametrize("name", COUNTED[3:6])
def test_pcd_fields_may_be_capitals(saved, name):
    content = WRITERS[name](ROOM).replace(b"FIELDS i x y z", b"FIELDS I X Y Z")
    assert b"X Y Z" in content and np.allclose(read_scan(saved(name, content)), ROOM)


def test_text_keeps_its_digits_whatever_type_it_declares(saved):
    narrow = pcd(ROOM + SURVEY, Encoding.ASCII).replace(b"SIZE 8 8 8 8", b"SIZE 4 4 4 4")
    for name, content in ("a.pcd", narrow), ("a.ply", ply(ROOM + SURVEY, "ascii", "float")):
        assert abs(read_scan(saved(name, content)) - SURVEY - ROOM).max() < 1e-4


@pytest.mark.parametrize("name", COUNTED[3:6])
def test_the_holes_of_an_organized_cloud_are_left_out(saved, name):
    points = np.where(np.arange(40)[:, None] % 2, np.nan, ROOM)
    content = WRITERS[name](points).replace(b"WIDTH 40\nHEIGHT 1", b"WIDTH 8\nHEIGHT 5")
    assert np.allclose(read_scan(saved(name, content)), ROOM[::2])


@pytest.mark.parametrize(
    ("content", "warning"),
    [
        (ply(ROOM * 1000, "ascii"), "looks like millimetres"),
        (ply(ROOM + SURVEY, "binary_little_endian", "float"), "rounds them to 500 mm"),
        (ply(ROOM * [400, 400, 30] + SURVEY, "ascii"), ""),
        (ply(ROOM, "binary_little_endian", "float"), ""),
    ],
    ids=["millimetres", "single precision", "aerial survey", "room"],
)
def test_only_doubtful_units_get_a_warning(saved, caplog, content, warning):
    read_scan(saved("a.ply", content))
    assert warning in caplog.text
    assert bool(caplog.text) == bool(warning)


@pytest.mark.parametrize("name", COUNTED)
def test_a_cut_off_scan_is_refused(saved, name):
    with pytest.raises(InputError, match=r"cut.off"):
        read_scan(saved(name, WRITERS[name](ROOM)[:-150]))


@pytest.mark.parametrize("name", COUNTED)
@pytest.mark.parametrize(
    ("count", "cause"), [(4 * 10**9, "over the limit"), (4 * 10**8, "cut off")]
)
def test_a_header_cannot_claim_memory(saved, name, count, cause):
    content = bytearray(WRITERS[name](ROOM))
    if name.startswith("scan.la"):
        struct.pack_into("<I", content, 107, count)
    for word in b"vertex", b"POINTS":
        content = content.replace(word + b" 40", word + b" %d" % count)
    with pytest.raises(InputError, match=cause):
        read_scan(saved(name, content))


@pytest.mark.parametrize("name", [name for name in WRITERS if not name.startswith("scan.la")])
@settings(seeded, max_examples=40)
@given(st.integers(0, 10**6))
def test_a_damaged_scan_gives_finite_points_or_a_refusal(saved, damage, name, seed):
    try:
        points = read_scan(saved(name, damage(WRITERS[name](ROOM), seed)))
        assert points.shape[1] == 3
        assert np.isfinite(points).all()
    except InputError as error:
        assert name in str(error)


def test_another_format_is_refused_with_those_that_work(saved):
    with pytest.raises(InputError, match="export PLY, PCD, LAS, LAZ, E57"):
        read_scan(saved("a.rcp", b"PK"))


@seeded
@given(st.integers(0, 10**6))
def test_a_mixture_is_read_exactly_and_survives_damage(saved, damage, seed):
    random = np.random.default_rng(seed)
    means, roots = random.normal(size=(3, 3)), random.normal(size=(3, 3, 3))
    covariances = roots @ roots.transpose(0, 2, 1)
    read = read_gmm(saved("a.gmm", gmm(means, covariances)))
    assert np.array_equal(read[0], means)
    assert np.array_equal(read[1], covariances)
    try:
        _, covariances = read_gmm(saved("a.gmm", damage(gmm(means, covariances), seed)))
        assert np.linalg.eigvalsh(covariances).min() > -1e-9
    except InputError as error:
        assert "a.gmm" in str(error)
