import shutil
from dataclasses import replace

import numpy as np
import pytest

import gmmloc_ros
from gmmloc_ros.api import building
from gmmloc_ros.errors import GmmlocError, MapError, OutputError
from gmmloc_ros.geometry.poses import exp_rotation, make_pose
from gmmloc_ros.geometry.trajectory import Trajectory
from gmmloc_ros.io.trajectories.files import read_trajectory, tum_line
from gmmloc_ros.maps.storage import load_map, map_files, save_map
from gmmloc_ros.runs.files import read_run

Y_DOWN = make_pose(exp_rotation(np.array([np.pi / 2, 0, 0])), np.zeros(3))


@pytest.fixture(scope="module")
def partial_map(write_tum, simulated, tmp_path_factory):
    """A map of the first frames alone, from TUM poses in a frame whose y axis points down."""
    folder = tmp_path_factory.mktemp("partial")
    truth = read_trajectory(simulated.mapping / "mav0/state_groundtruth_estimate0/data.csv")
    write_tum(
        folder / "poses.tum",
        Trajectory(truth.stamps_ns[:1400], Y_DOWN @ truth.map_from_body[:1400]),
    )
    gmmloc_ros.build_map(simulated.mapping, folder / "map", poses=folder / "poses.tum")
    truth = read_trajectory(simulated.truth)
    write_tum(folder / "truth.tum", replace(truth, map_from_body=Y_DOWN @ truth.map_from_body))
    return folder / "map"


@pytest.fixture
def no_long_work(monkeypatch):
    for name in ("build_structure", "mixture_from_file"):
        monkeypatch.setattr(building, name, lambda *_, **__: pytest.fail("the long work began"))


def accuracy(simulated, map, out, truth):
    gmmloc_ros.localize(simulated.query, map, out)
    return gmmloc_ros.evaluate(out, truth).unaligned


def test_info_counts_what_the_map_holds_and_how_it_fits_the_scan(simulated_map):
    info, loaded = gmmloc_ros.map_info(str(simulated_map)), load_map(simulated_map)
    assert info.landmarks == len(loaded.structure.landmark_points)
    assert info.gaussians == len(loaded.mixture) and info.up == (0, 0, 1)
    assert info.bytes == sum(file.stat().st_size for file in map_files(simulated_map))
    assert info.scan_fit.in_one_frame and info.scan_fit.median_m < 0.01


def test_given_poses_set_the_frame_and_the_imu_works_in_it(simulated, partial_map, tmp_path):
    assert gmmloc_ros.map_info(partial_map).up == pytest.approx((0, -1, 0), abs=0.02)
    errors = accuracy(simulated, partial_map, tmp_path, partial_map.parent / "truth.tum")
    assert errors.wrong == 0 and errors.mean_cm < 2
    assert read_run(tmp_path).inertial[-20:].all()


def test_an_exported_map_imports_and_localizes_as_well(simulated, simulated_map, tmp_path):
    files = gmmloc_ros.export_map(simulated_map, tmp_path / "model")
    assert sorted((tmp_path / "model").iterdir()) == files
    with pytest.raises(OutputError, match="--force"):
        gmmloc_ros.export_map(simulated_map, tmp_path / "model")
    assert gmmloc_ros.export_map(simulated_map, tmp_path / "model", force=True) == files
    again = tmp_path / "map"
    gmmloc_ros.build_map(None, again, colmap=tmp_path / "model", images=simulated.mapping)
    before = accuracy(simulated, simulated_map, tmp_path / "before", simulated.truth)
    after = accuracy(simulated, again, tmp_path / "after", simulated.truth)
    assert after.recall_percent == before.recall_percent and after.mean_cm < before.mean_cm + 0.1


def test_extending_adds_keyframes_and_leaves_the_old_map_untouched(
    simulated, partial_map, tmp_path
):
    before = {file.name: file.read_bytes() for file in partial_map.iterdir()}
    with pytest.raises(OutputError, match="never changed"):
        gmmloc_ros.extend_map(partial_map, simulated.query, partial_map, force=True)
    new = gmmloc_ros.extend_map(partial_map, simulated.query, tmp_path / "new")
    old = gmmloc_ros.map_info(partial_map)
    assert new.keyframes > old.keyframes and new.landmarks > old.landmarks and new.up == old.up
    assert {file.name: file.read_bytes() for file in partial_map.iterdir()} == before
    errors = accuracy(
        simulated, tmp_path / "new", tmp_path / "run", partial_map.parent / "truth.tum"
    )
    assert errors.recall_percent == 100 and errors.mean_cm < 1


def test_a_scan_alone_is_a_map_that_can_be_described_and_exported(shared, tmp_path):
    info = gmmloc_ros.build_map(None, tmp_path / "map", scan=shared / "data/euroc/v1.gmm")
    loaded = load_map(tmp_path / "map")
    assert loaded.structure.is_empty and len(loaded.mixture) == info.gaussians > 1000
    assert (info.keyframes, info.landmarks, info.up) == (0, 0, (0, 0, 1))
    assert min(info.extent_m) > 2 and "Gaussians" in info.lines()[-1]
    assert gmmloc_ros.export_map(tmp_path / "map", tmp_path / "model")


def test_one_camera_alone_is_refused_for_want_of_scale(simulated, tmp_path, no_long_work):
    shutil.copytree(simulated.query, tmp_path / "mono", ignore=shutil.ignore_patterns("imu0"))
    with pytest.raises(MapError, match="neither scale nor gravity"):
        gmmloc_ros.build_map(tmp_path / "mono", tmp_path / "map")
    assert not (tmp_path / "map").exists()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"recording": None, "scan": None}, "either a recording or --colmap"),
        ({"recording": None, "poses": "late.tum"}, "need a recording"),
        ({"colmap": "model", "images": "images"}, "either a recording or --colmap"),
        ({"recording": None, "colmap": "model"}, "go together"),
        ({"recording": None, "colmap": "m", "images": "i", "poses": "late.tum"}, "its own poses"),
        ({"scan": None, "initial_transform": np.eye(4)}, "needs --scan"),
        ({"initial_transform": "1 0 0"}, "16 numbers"),
        ({"scan": "none.ply"}, "none.ply"),
        ({"poses": "none.tum"}, "none.tum"),
        ({"poses": "late.tum"}, "no image has a pose"),
        ({"out": ".", "force": True}, "not a map"),
    ],
)
def test_a_wrong_request_is_refused_before_the_long_work(
    options, cause, simulated, tmp_path, monkeypatch, no_long_work
):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "late.tum").write_text("1800000000.0 0 0 0 0 0 0 1\n1800000000.1 0 0 0 0 0 0 1\n")
    usual = {"recording": simulated.mapping, "out": "map", "scan": simulated.scan}
    with pytest.raises(GmmlocError, match=cause):
        gmmloc_ros.build_map(**usual | options)
    assert [file.name for file in tmp_path.iterdir()] == ["late.tum"]


def test_a_flight_without_poses_is_mapped_in_the_frame_of_the_scan(simulated, tmp_path):
    flight = tmp_path / "flight"
    shutil.copytree(simulated.mapping, flight, ignore=shutil.ignore_patterns("state_*"))
    index = flight / "mav0/cam0/data.csv"
    index.write_text("".join(index.read_text().splitlines(keepends=True)[:25]))  # one turn
    coarse = gmmloc_ros.load_settings(overrides={"scan.spacing_m": 0.06})
    gmmloc_ros.build_map(flight, tmp_path / "map", scan=simulated.scan, settings=coarse)
    errors = accuracy(simulated, tmp_path / "map", tmp_path / "run", simulated.truth)
    assert errors.recall_percent == 100 and errors.mean_cm < 2


def test_extending_takes_a_start_and_accepts_poses_in_a_map_of_large_error(
    simulated, partial_map, tmp_path
):
    loaded = load_map(partial_map)
    vague = replace(loaded, structure=replace(loaded.structure, position_sigma_m=0.025))
    save_map(vague, tmp_path / "vague")
    with pytest.raises(GmmlocError):
        gmmloc_ros.extend_map(tmp_path / "vague", simulated.query, tmp_path / "new", start="1 2")
    first = read_trajectory(partial_map.parent / "truth.tum").map_from_body[0]
    start = tum_line(0, first).split(maxsplit=1)[1]
    new = gmmloc_ros.extend_map(tmp_path / "vague", simulated.query, tmp_path / "new", start=start)
    assert new.keyframes > len(loaded.structure.keyframe_poses) and new.position_sigma_m == 0.025
