import json
import shutil

import pytest

from gmmloc_ros.cli.main import run

# What each sample's own header says, less the holes of the one organized cloud.
POINTS = {
    "bun0.pcd": 397,
    "colored_cloud.pcd": 1000,
    "lamppost.pcd": 1771,
    "maplab_lidar_scan.ply": 27118,
    "milk_color.pcd": 13704,
    "office1.pcd": 254456,
    "simple.las": 1065,
    "simple.laz": 1065,
}
MODELS = {
    "camera_info": ["radtan"],
    "euroc_mav": ["radtan"] * 2,
    "fisheye": ["equidistant"] * 2,
    "rs_d455": ["radtan"],
    "tum_vi": ["equidistant"] * 2,
    "visensor": ["radtan"] * 2,
}


@pytest.fixture
def check(capsys):
    def as_json(*arguments, status=0):
        capsys.readouterr()
        assert run(["check", *map(str, arguments), "--json"]) == status
        return json.loads(capsys.readouterr().out, parse_constant=pytest.fail)

    return as_json


def test_every_public_sample_is_read(shared, check):
    files = [path for path in (shared / "data/formats").rglob("*") if path.is_file()]
    assert len(files) > len(POINTS) + len(MODELS)
    for path in files:
        found, family = check(path), path.relative_to(shared / "data/formats").parts[0]
        if path.name == "box_ascii.ply":
            assert found["triangles"] == 12
        elif family == "clouds":
            assert (found["points"], found["warnings"]) == (POINTS[path.name], [])
        elif family == "colmap":
            assert found["images"] >= 7
        elif family == "bags":
            assert found["topics"]["cameras"] == ["/device_0/sensor_1/Color_0/image/data"]
            assert found["cameras"][0]["intrinsics"][0] == pytest.approx(613.2, abs=0.01)
        else:
            is_imu = "imu" in path.name and "imucam" not in path.name
            models = [camera["model"] for camera in found["cameras"]]
            assert models == ([] if is_imu else MODELS[path.parent.name])


def test_a_resolution_written_height_first_is_doubted(shared, check):
    assert "width first" in check(shared / "data/formats/kalibr/fisheye")["warnings"][0]


def test_each_kind_of_path_is_recognized(simulated, simulated_map, tmp_path, check):
    (tmp_path / "cloud.txt").write_text("1 2 3 200 100 50 0 0 1\n4 5 6 20 10 5 0 1 0\n")
    assert check(tmp_path / "cloud.txt")["points"] == 2
    assert check(simulated.scan)["kind"] == "scan"
    assert check(simulated.truth)["timing"]["rate_hz"] == pytest.approx(200)
    assert check(simulated.query / "mav0/cam0/sensor.yaml")["cameras"][0]["model"] == "radtan"
    assert check(simulated.mapping)["images"]["stereo_pairs"] == 48
    assert check(simulated_map)["landmarks"] > 100


def test_a_readers_warning_is_part_of_the_result(tmp_path, check):
    (tmp_path / "cloud.xyz").write_text("0 0 0\n8000 6000 3000\n")
    assert "millimetres" in check(tmp_path / "cloud.xyz")["warnings"][0]


def test_a_problem_is_explained_and_fails_the_command(simulated, tmp_path, capsys):
    sensors = shutil.copytree(simulated.query / "mav0", tmp_path / "mav0")
    with (sensors / "cam0/sensor.yaml").open("a") as file:
        file.write("timeshift_cam_imu: 0.05\n")
    assert run(["check", str(simulated.query), "--calib", str(sensors)]) == 1
    printed = capsys.readouterr()
    assert "Problem: there is a time offset of -5" in printed.out
    assert printed.err.endswith("fails the check: time_offset\n")


def test_an_image_size_that_does_not_match_is_a_problem(simulated, tmp_path, check):
    text = (simulated.query / "mav0/cam0/sensor.yaml").read_text()
    (tmp_path / "camera.yaml").write_text(text.replace("[480, 320]", "[640, 480]"))
    (problem,) = check(simulated.query, "--calib", tmp_path / "camera.yaml", status=1)["problems"]
    assert problem["code"] == "image_size"
    assert "is 480x320" in problem["message"]


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("a.pdf", "is not a recording, calibration"),
        ("a.yaml", "must hold"),
        ("", "not a recording"),
    ],
)
def test_anything_else_is_refused_in_one_line(tmp_path, capsys, name, cause):
    if name:
        (tmp_path / name).write_text("words")
    assert run(["check", str(tmp_path / name)]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line
