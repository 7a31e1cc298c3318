"""The main job on real EuRoC images, with default settings and the shared scorer."""

import csv
import json
import shutil
import subprocess
import sys

import cv2
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import gmmloc_ros
from gmmloc_ros.cli.main import run
from gmmloc_ros.io.recordings.open import open_recording
from gmmloc_ros.io.trajectories.files import read_trajectory

WATCHED_COMMAND = """
import json, sys
opened = set()
sys.addaudithook(lambda event, details: event == "open" and opened.add(str(details[0])))
from gmmloc_ros.cli.main import main
status = main()
print(json.dumps({"opened": sorted(opened), "modules": sorted(sys.modules)}))
sys.exit(status)
"""


@pytest.fixture(scope="module")
def euroc(shared):
    return shared / "data/euroc"


@pytest.fixture(scope="module")
def mh05_run(euroc, mh05_map, tmp_path_factory):
    out = tmp_path_factory.mktemp("mh05")
    gmmloc_ros.localize(euroc / "MH_05_query", mh05_map, out)
    return out


@pytest.fixture(scope="module")
def watched(euroc, mh05_map, mh05_run, tmp_path_factory):
    """The same run as a command, on a copy with its truth inside; and what the process touched."""
    folder = tmp_path_factory.mktemp("watched")
    flight = excerpt(euroc / "MH_05_query", folder / "flight", slice(None))
    truth = flight / "mav0/state_groundtruth_estimate0/data.csv"
    truth.parent.mkdir()
    shutil.copy(euroc / "truth/MH_05_query.csv", truth)
    arguments = "localize", flight, "--map", mh05_map, "--out", folder / "run"
    printed = subprocess.check_output([sys.executable, "-c", WATCHED_COMMAND, *arguments])
    return {"run": folder / "run", **json.loads(printed.splitlines()[-1])}


def excerpt(recording, folder, images):
    """A recording with a slice of another's left images."""
    source, camera = recording / "mav0", folder / "mav0/cam0"
    camera.mkdir(parents=True)
    for name in ("cam0/data", "cam0/sensor.yaml", "imu0"):
        if (source / name).exists():
            (folder / "mav0" / name).symlink_to(source / name)
    header, *rows = (source / "cam0/data.csv").read_text().splitlines()
    (camera / "data.csv").write_text("\n".join([header, *rows[images], ""]))
    return folder


def scored(out, euroc, name):
    files = out / "trajectory.tum", euroc / name, euroc / f"truth/{name}.csv"
    scorer = euroc.parents[1] / "tools/score.py"
    return json.loads(subprocess.check_output([sys.executable, scorer, *files]))


def odometry_errors_m(out, euroc):
    """The distances from MH_05's truth, after SE(3) alignment."""
    odometry = read_trajectory(out / "odometry.tum")
    truth = read_trajectory(euroc / "truth/MH_05_query.csv")
    true = np.array([truth.at(stamp_ns)[:3, 3] for stamp_ns in odometry.stamps_ns.tolist()])
    true, ours = (each - each.mean(axis=0) for each in (true, odometry.map_from_body[:, :3, 3]))
    return np.linalg.norm(Rotation.align_vectors(true, ours)[0].apply(ours) - true, axis=1)


def test_mh05_has_odometry_with_no_map(euroc, tmp_path, capsys):
    assert run(["localize", f"{euroc / 'MH_05_query'}", f"--out={tmp_path}"]) == 0
    distances = odometry_errors_m(tmp_path, euroc)
    assert len(distances) > 0.95 * 526 and distances.mean() < 0.15
    assert f"Odometry for {len(distances)} images" in capsys.readouterr().out
    rows = list(csv.DictReader((tmp_path / "frames.csv").read_text().splitlines()))
    assert {(row["state"], row["reason"]) for row in rows} == {("initializing", "no_fix")}
    assert (rows[0]["odometry"], rows[-1]["odometry"]) == ("none", "good")


def test_a_flawed_rig_is_calibrated_and_the_result_reads_back(euroc, mh05_map, tmp_path):
    flaws = "--focal-percent -1 --centre-px -3 5 --mount-deg -2 --clock-ms -15 --vibration 1"
    degrade, flight = euroc.parents[1] / "tools/degrade.py", tmp_path / "flight"
    subprocess.check_call([sys.executable, degrade, euroc / "MH_05_query", flight, *flaws.split()])
    summary = gmmloc_ros.localize(flight, mh05_map, tmp_path / "run")
    score = scored(tmp_path / "run", euroc, "MH_05_query")
    assert score["recall_percent"] >= 97 and score["wrong"] == 0 and score["mean_cm"] <= 1.5
    changed = {line.split(":")[0] for line in summary.calibration_changes}
    assert {"cam0 focal length", "time shift", "cameras turned against the IMU"} <= changed
    found = open_recording(flight, tmp_path / "run/calibration.yaml").rig
    assert found.cameras[0].intrinsics[0] == pytest.approx(458.654, rel=0.002)
    assert found.time_shift_ns == pytest.approx(-15e6, abs=2e6)


def test_the_smoother_is_nearer_the_truth_than_the_tracker(mh05_run, euroc):
    truth = read_trajectory(euroc / "truth/MH_05_query.csv")
    smoothed, tracked = (read_trajectory(mh05_run / f"{n}.tum") for n in ("smoothed", "trajectory"))

    def error(poses):
        stamps = smoothed.stamps_ns.tolist()
        return np.mean([np.linalg.norm((poses.at(t) - truth.at(t))[:3, 3]) for t in stamps])

    assert len(smoothed) > 100 and error(smoothed) < 0.97 * error(tracked)


def test_a_rolling_shutter_with_no_imu_is_tracked(shared, tmp_path):
    """The first 8 s of the desk, which hold its fastest turns."""
    desk = shared / "data/handheld"
    gmmloc_ros.build_map(desk / "desk_map", tmp_path / "map")
    flight = excerpt(desk / "desk_query", tmp_path / "flight", slice(240))
    gmmloc_ros.localize(flight, tmp_path / "map", tmp_path / "run")
    score = gmmloc_ros.evaluate(tmp_path / "run", desk / "desk_query_truth.csv").unaligned
    assert score.recall_percent >= 94 and score.wrong == 0 and score.mean_cm < 2
    found = open_recording(flight, tmp_path / "run/calibration.yaml").rig
    assert 0.02 < found.readout_s < 0.033


def test_mh05_is_localized_within_9_mm_and_evaluate_says_the_same(mh05_run, euroc):
    score = scored(mh05_run, euroc, "MH_05_query")
    assert score["recall_percent"] >= 99.5 and score["wrong"] == 0 and score["mean_cm"] <= 0.9
    ours = gmmloc_ros.evaluate(mh05_run, euroc / "truth/MH_05_query.csv")
    assert ours.images == score["images"]
    assert ours.unaligned.mean_cm == pytest.approx(score["mean_cm"], abs=0.006)


def test_the_covariance_is_honest_on_mh05(mh05_run, euroc):
    honesty = gmmloc_ros.evaluate(mh05_run, euroc / "truth/MH_05_query.csv").covariance
    assert honesty.inside_3_sigma_percent >= 95 and honesty.median_sigma_over_rms < 3


def test_the_same_input_gives_the_same_trajectory(mh05_run, watched):
    first, second = ((out / "trajectory.tum").read_bytes() for out in (mh05_run, watched["run"]))
    assert first and first == second


def test_localize_never_opens_the_ground_truth(watched):
    assert [path for path in watched["opened"] if path.endswith("imu0/data.csv")]
    assert not [path for path in watched["opened"] if "groundtruth" in path]


def test_localize_loads_none_of_the_libraries_for_mapping(watched):
    slow = {"torch", "sklearn", "scipy.spatial", "pycolmap", "rosbags", "laspy", "rich", "rclpy"}
    assert "gtsam" in watched["modules"] and not slow & set(watched["modules"])


def test_every_still_is_relocalized_within_11_mm(euroc, stills_map, tmp_path):
    name = "V1_01_stills_query"
    assert run(["relocalize", f"{euroc / name}", f"--map={stills_map}", f"--out={tmp_path}"]) == 0
    score = scored(tmp_path, euroc, name)
    assert (score["images"], score["recall_percent"]) == (50, 100) and score["mean_cm"] <= 1.1
    honesty = gmmloc_ros.evaluate(tmp_path, euroc / f"truth/{name}.csv").covariance
    assert honesty.inside_3_sigma_percent >= 95 and honesty.median_sigma_over_rms < 3


@pytest.mark.parametrize(
    ("name", "stride", "other_map"),
    [("MH_05_query", 8, "stills_map"), ("V1_01_stills_query", 1, "mh05_map")],
)
def test_another_place_gets_no_pose_and_a_message(
    name, stride, other_map, euroc, tmp_path, capsys, request
):
    flight = excerpt(euroc / name, tmp_path / "flight", slice(None, None, stride))
    map, out = request.getfixturevalue(other_map), tmp_path / "run"
    assert run(["localize", str(flight), f"--map={map}", f"--out={out}"]) == 0
    assert (out / "trajectory.tum").read_bytes() == b""
    assert json.loads((out / "summary.json").read_text())["images"] >= 50
    assert "no image was localized" in capsys.readouterr().err


def test_a_camera_at_rest_stays_at_rest(euroc, mh05_map, tmp_path):
    """One real view for 4 s, with a camera that has noise and an IMU that has a bias too."""
    flight = excerpt(euroc / "MH_05_query", tmp_path / "flight", slice(200, 201))
    index, imu = flight / "mav0/cam0/data.csv", flight / "mav0/imu0"
    stamp, image = index.read_text().split()[-1].split(",")
    stamps_ns = int(stamp) + 5_000_000 * np.arange(801)
    folder, random = flight / "mav0/cam0/data", np.random.default_rng(0)
    view = cv2.imread(str(folder / image), cv2.IMREAD_GRAYSCALE)
    folder.unlink()
    folder.mkdir()
    for stamp_ns in stamps_ns[:800:10]:
        noisy = random.normal(view, 1.5).round().clip(0, 255).astype(np.uint8)
        cv2.imwrite(str(folder / f"{stamp_ns}.png"), noisy)
    index.write_text("".join(f"{stamp_ns},{stamp_ns}.png\n" for stamp_ns in stamps_ns[:800:10]))
    pose = read_trajectory(euroc / "truth/MH_05_query.csv").at(int(stamp))
    readings = np.r_[0.01, -0.02, 0.07, 9.81 * pose[2, :3] + 0.1]
    samples = np.random.default_rng(0).normal(readings, [0.003] * 3 + [0.03] * 3, (801, 6))
    imu.unlink()
    imu.mkdir()
    shutil.copy(euroc / "MH_05_query/mav0/imu0/sensor.yaml", imu)
    rows = (",".join(map(str, [t, *row])) for t, row in zip(stamps_ns, samples, strict=True))
    (imu / "data.csv").write_text("\n".join(rows) + "\n")
    gmmloc_ros.localize(flight, mh05_map, tmp_path / "run")
    positions = read_trajectory(tmp_path / "run/trajectory.tum").map_from_body[:, :3, 3]
    assert len(positions) == 80 and np.ptp(positions, axis=0).max() < 0.005
    assert np.linalg.norm(positions - pose[:3, 3], axis=1).max() < 0.02


@pytest.fixture(scope="module")
def half_map(euroc, tmp_path_factory):
    """Of the mapping flight's first half. The query flies on for metres beyond its keyframes."""
    folder, recording = tmp_path_factory.mktemp("half"), euroc / "MH_05_map"
    poses = recording / "mav0/state_groundtruth_estimate0/data.csv"
    first_half = excerpt(recording, folder / "flight", slice(30))
    gmmloc_ros.build_map(first_half, folder / "map", poses=poses)
    return folder / "map"


def test_beyond_the_map_no_pose_is_wrong_and_the_covariance_grows(euroc, half_map, tmp_path):
    gmmloc_ros.localize(euroc / "MH_05_query", half_map, tmp_path)
    score = gmmloc_ros.evaluate(tmp_path, euroc / "truth/MH_05_query.csv")
    assert score.unaligned.recall_percent > 60 and score.unaligned.wrong == 0  # half is beyond it
    assert score.covariance.inside_3_sigma_percent >= 95
    distances = odometry_errors_m(tmp_path, euroc)
    assert len(distances) == score.images and distances.mean() < 0.15


@pytest.mark.parametrize("command", [gmmloc_ros.localize, gmmloc_ros.relocalize])
def test_too_far_from_the_keyframes_there_is_no_pose(command, euroc, half_map, tmp_path, caplog):
    beyond = excerpt(euroc / "MH_05_query", tmp_path / "flight", slice(300, 305))
    strict = gmmloc_ros.load_settings(overrides={"tracker.max_bias_m": 0.015})
    assert command(beyond, half_map, tmp_path / "usual").localized == 5
    assert command(beyond, half_map, tmp_path / "strict", settings=strict).localized == 0
    assert command is gmmloc_ros.relocalize or "too far from the map's keyframes" in caplog.text
