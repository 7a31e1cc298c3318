"""What a surveyor hands over: stations, point numbers, and coordinate systems."""

import struct
import sys
from contextlib import suppress

import laspy
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from laspy.vlrs.vlrlist import VLRList
from scipy.spatial.transform import Rotation

from gmmloc_ros.errors import DependencyError, InputError
from gmmloc_ros.io.scans.clouds import read_scan

POINTS = np.random.default_rng(1).uniform(1, [9, 6, 3], (12, 3)).round(3)
STATIONS = [
    (Rotation.from_rotvec([0.1, 0, 2]), np.array([465_000.0, 5_249_000, 410])),
    (Rotation.from_rotvec([0, 0.1, -1]), np.array([465_010.0, 5_249_000, 411])),
]
IN_SITE = np.concatenate([attitude.apply(POINTS) + place for attitude, place in STATIONS])
GEOGRAPHIC = 'GEOGCS["a",DATUM["b",SPHEROID["c",6378137,298]],UNIT["degree",0.01745]]'
IN_FEET = f'PROJCS["d",{GEOGRAPHIC},PROJECTION["e"],UNIT["US survey foot",0.3048006096]]'
WKT_2 = (
    'PROJCRS["d",BASEGEOGCRS["a",ELLIPSOID["c",6378137,298,LENGTHUNIT["metre",1]]],'
    'CS[Cartesian,2],AXIS["x",east,LENGTHUNIT["foot",0.3048]]]'
)


def ptx():
    rows = []
    for attitude, place in STATIONS:
        axes = attitude.as_matrix().T.tolist()
        rows += [
            [2],
            [7],
            place,
            *axes,
            *([*axis, 0] for axis in axes),
            [*place, 1],
            [0, 0, 0, 0.5],
        ]
        rows += [*([*point, 0.5, 9, 9, 9] for point in POINTS), [0, 0, 0, 0.5]]
    return "".join(" ".join(map(str, row)) + "\n" for row in rows).encode()


def test_ptx_stations_are_moved_by_their_poses(tmp_path):
    (tmp_path / "a.ptx").write_bytes(ptx())
    assert abs(read_scan(tmp_path / "a.ptx") - IN_SITE).max() < 1e-6


@settings(derandomize=True, database=None, deadline=None, max_examples=100)
@given(st.integers(0, 9999))
def test_a_damaged_ptx_gives_finite_points_or_a_refusal(tmp_path_factory, damage, seed):
    (path := tmp_path_factory.getbasetemp() / "a.ptx").write_bytes(damage(ptx(), seed))
    with suppress(InputError):
        assert np.isfinite(read_scan(path)).all()


def test_e57_stations_are_moved_by_their_poses(tmp_path):
    pye57 = pytest.importorskip("pye57")
    with pye57.E57(str(path := tmp_path / "a.e57"), "w") as file:
        for attitude, place in STATIONS:
            points = np.vstack([POINTS, [7, 7, 7]])
            columns = {f"cartesian{axis}": points[:, i].copy() for i, axis in enumerate("XYZ")}
            columns["cartesianInvalidState"] = np.array([0] * 12 + [2], "b")
            file.write_scan_raw(columns, rotation=np.roll(attitude.as_quat(), 1), translation=place)
    assert abs(read_scan(path) - IN_SITE).max() < 1e-5
    path.write_bytes(path.read_bytes()[:2000])
    with pytest.raises(InputError, match="cut off or damaged"):
        read_scan(path)
    assert path.exists()


@pytest.mark.parametrize(("name", "library"), [("a.e57", "pye57"), ("a.glb", "trimesh")])
def test_a_missing_library_is_named(tmp_path, monkeypatch, name, library):
    monkeypatch.setitem(sys.modules, library, None)
    (tmp_path / name).touch()
    with pytest.raises(DependencyError, match=f"needs {library}: pip install"):
        read_scan(tmp_path / name)


def las(path, system, extended=False):
    """With a coordinate system as WKT, or as GeoTIFF keys."""
    data = laspy.create(point_format=6, file_version="1.4")
    data.header.scales = [0.0001] * 3
    data.x, data.y, data.z = POINTS.T
    if isinstance(system, str):
        record = laspy.VLR("LASF_Projection", 2112, "", system.encode() + b"\0")
    else:
        values = [1, 1, 0, len(system), *(n for key in system for n in (key, 0, 1, system[key]))]
        record = laspy.VLR("LASF_Projection", 34735, "", struct.pack(f"<{len(values)}H", *values))
    data.evlrs = VLRList()
    (data.evlrs if extended else data.vlrs).append(record)
    data.write(path)
    return path


@pytest.mark.parametrize(
    ("system", "extended", "factors"),
    [
        (IN_FEET, True, 0.3048006096),
        (WKT_2, False, 0.3048),
        (f'COMPD_CS["f",{IN_FEET},VERT_CS["g",UNIT["metre",1]]]', False, [0.3048006, 0.3048006, 1]),
        ({1024: 1, 3076: 9001, 4099: 9002}, False, [1, 1, 0.3048]),
        ({1024: 1, 3072: 32632}, False, 1),
    ],
    ids=range(5),
)
def test_las_is_converted_to_metres(tmp_path, caplog, system, extended, factors):
    assert np.allclose(read_scan(las(tmp_path / "a.las", system, extended)), POINTS * factors)
    assert ("feet" in caplog.text) == (factors != 1)


@settings(derandomize=True, database=None, deadline=None, max_examples=40)
@given(st.integers(0, 9999))
def test_a_damaged_coordinate_system_is_read_or_refused(tmp_path_factory, damage, seed):
    system = damage(IN_FEET.encode(), seed).decode(errors="replace")
    with suppress(InputError):
        assert np.isfinite(read_scan(las(tmp_path_factory.getbasetemp() / "a.las", system))).all()


def test_degrees_are_refused_with_a_coordinate_system_or_without(tmp_path):
    np.savetxt(tmp_path / "a.xyz", POINTS * [1e-5, 1e-5, 1] + [8.5, 47.4, 400])
    paths = las(tmp_path / "a.las", GEOGRAPHIC), las(tmp_path / "b.las", {1024: 2, 2048: 4326})
    for path in *paths, tmp_path / "a.xyz":
        with pytest.raises(InputError, match="degrees"):
            read_scan(path)


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("", "{i},{x},{y},{z},wall"),
        ("", "{i}.0 {x} {y} {z}"),
        ("", "P{i} {x} {y} {z}"),
        ("Point,Northing,Easting,Elevation", "{i},{y},{x},{z}"),
        ("time,Points:0,Points:1,Points:2", "100.0000{i:02d},{x},{y},{z}"),
        ("X [mm];Y [mm];Z [mm]", "{x}e3;{y}e3;{z}e3"),
    ],
)
def test_the_coordinates_are_found_among_other_columns(tmp_path, header, row):
    rows = (row.format(i=i, x=x, y=y, z=z) for i, (x, y, z) in enumerate(POINTS))
    (tmp_path / "a.csv").write_text("\n".join([header, *rows]))
    assert np.allclose(read_scan(tmp_path / "a.csv"), POINTS)
