import json
import shutil
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from gmmloc_ros import build_map
from gmmloc_ros.benchmark import paper
from gmmloc_ros.benchmark.bench import Bench, Flown, StageTime
from gmmloc_ros.benchmark.dataset import Dataset, excerpt
from gmmloc_ros.benchmark.process import CommandError, Cost, run_command
from gmmloc_ros.benchmark.tables import render
from gmmloc_ros.benchmark.workspace import Workspace
from gmmloc_ros.cli.main import run
from gmmloc_ros.errors import OutputError
from gmmloc_ros.evaluation.score import Accuracy, Score
from gmmloc_ros.io.recordings.open import open_recording
from gmmloc_ros.io.recordings.recording import StoredFrame
from gmmloc_ros.simulation.files import TRUTH_FILE, mapping_recording, write_euroc, write_scan
from gmmloc_ros.simulation.recording import SimulatedRecording
from gmmloc_ros.simulation.room import make_room


@pytest.fixture
def rendered(simulated, tmp_path):
    """The simulated flights under the names of a rendered set."""
    folder = tmp_path / "rendered set"
    (folder / "truth").mkdir(parents=True)
    (folder / "V1_01").symlink_to(simulated.query)
    (folder / "V1_02").symlink_to(simulated.mapping)
    (folder / "V1_scan.ply").symlink_to(simulated.scan)
    (folder / "truth/V1_01.csv").symlink_to(simulated.truth)
    return folder


def stamps(recording):
    return [e.stamp_ns for e in open_recording(recording).events() if isinstance(e, StoredFrame)]


def cells(tables, title, row):
    section = tables.split(f"## {title}\n")[1].split("##")[0]
    line = next(line for line in section.splitlines() if line.startswith(f"| {row} "))
    return [cell.strip() for cell in line.strip("|").split("|")]


def test_it_maps_measures_and_resumes(rendered, simulated, room, tmp_path, capsys):
    for name in ("V1_02", "V1_scan.ply"):
        (rendered / name).unlink()
    scan = room.scan()
    write_scan(scan[scan[:, 0] > 2], rendered / "V1_scan.ply")
    excerpt(simulated.mapping, lambda number, _: number % 24 > 13, rendered / "V1_02")
    out = tmp_path / "out"
    command = ["benchmark", str(rendered), "--out", str(out), "--experiment", "accuracy"]
    command += ["--every", "40"]
    assert run([*command, "--variant", "V+I+L"]) == 0
    result = out / "accuracy/V1_01/V+I+L/result.json"
    first = result.read_text()
    capsys.readouterr()

    assert run([*command, "--variant", "V+I+L", "--variant", "HLoc", "--variant", "stereo"]) == 0
    tables, remarks = capsys.readouterr()
    assert [line for line in remarks.splitlines() if "Measuring" in line] == [
        "Measuring accuracy/V1_01/HLoc"
    ]
    assert result.read_text() == first and (out / "benchmark.md").read_text() in tables
    flown = json.loads(first)
    assert flown["score"]["unaligned"]["recall_percent"] > 90
    assert 0 < flown["first_pose_s"] < flown["cost"]["wall_s"] and flown["cost"]["peak_mb"] > 100
    in_stages_s = sum(stage["mean"] * stage["calls"] for stage in flown["stages"].values()) / 1e3
    assert 0 < in_stages_s < flown["cost"]["cpu_s"]
    assert cells(tables, "Accuracy, unaligned", "V+I+L")[1].startswith(
        f"{flown['score']['unaligned']['mean_cm']:.2f} ("
    )
    assert len(stamps(out / "accuracy/V1_01/HLoc/input")) == 3
    assert "not comparable" in tables and "one image in 40" in tables


def test_with_no_arguments_it_times_a_simulated_flight(
    simulated, simulated_map, tmp_path, monkeypatch, capsys
):
    def copy(folder, seconds):
        shutil.copytree(simulated.query.parent, folder, dirs_exist_ok=True)

    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    monkeypatch.setattr("gmmloc_ros.benchmark.simulated.write_dataset", copy)
    monkeypatch.setattr(Bench, "build", lambda *_: simulated_map)
    assert run(["benchmark", "--every", "40"]) == 0
    tables, remarks = capsys.readouterr()
    (saved,) = tmp_path.glob("*/benchmark.md")
    assert str(saved.parent) in remarks
    assert cells(tables, "Speed", "recording")[1:3] == ["V+I+L", "120"]
    assert cells(tables, "Speed", "recording | HLoc")[2] == "3"
    assert cells(tables, "Accuracy, unaligned", "V+I+L")[1].endswith("(100.0)")


def test_the_real_layout_runs_v2_03_on_its_right_camera(tmp_path):
    room = tmp_path / "vicon_room2"
    for name in ("V2_02_medium", "V2_03_difficult"):
        for file in (TRUTH_FILE, "mav0/pointcloud0/data.ply"):
            (room / name / file).parent.mkdir(parents=True)
            (room / name / file).touch()
    data = Dataset(tmp_path)
    assert data.queries() == ["V2_03"]
    assert data.scan("V2") == room / "V2_02_medium/mav0/pointcloud0/data.ply"
    assert data.truth("V2_03") == room / "V2_03_difficult" / TRUTH_FILE
    assert (data.camera("V2_03"), data.camera("V2_01")) == (1, 0)
    (tmp_path / "V2_scan.ply").touch()
    assert data.camera("V2_03") == 0


def test_the_partial_map_gets_only_the_images_that_face_the_first_heading(rendered, room, tmp_path):
    used = stamps(paper.facing_first_heading(Dataset(rendered), tmp_path / "excerpt"))
    mapping = mapping_recording(room)
    start = SimulatedRecording(room)
    forward = start.pose(int(start.stamps_ns[0]))[:2, 2]
    axes = np.array([frame.map_from_body[:2, 2] for frame in mapping.posed_frames()])
    angles = np.degrees(np.arccos(axes @ forward / np.hypot(*axes.T) / np.hypot(*forward)))
    kept = np.isin(mapping.stamps_ns, used)
    assert angles[kept].max() < 61 and angles[~kept].min() > 59


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["--variant", "V+X"], "no variant 'V+X'"),
        (["--flight", "V2_01"], "no flight V2_01"),
        (["--map", "map"], "--truth"),
        (["--set", "treads=1"], "threads"),
    ],
)
def test_a_bad_request_is_refused_before_any_work(rendered, tmp_path, capsys, arguments, cause):
    assert run(["benchmark", str(rendered), "--out", str(tmp_path / "out"), *arguments]) == 1
    assert cause in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


def test_results_are_not_mixed_and_only_force_discards_them(tmp_path):
    Workspace(tmp_path, {"data": "a"}, False, print).once("soak/input", int, lambda _: 7)
    with pytest.raises(OutputError, match="other data"):
        Workspace(tmp_path, {"data": "b"}, False, print)
    assert Workspace(tmp_path, {"data": "a"}, False, print).load("soak/input", int) == 7
    assert Workspace(tmp_path, {"data": "b"}, True, print).load("soak/input", int) is None


def test_a_folder_of_someone_elses_maps_is_left_alone(tmp_path):
    (tmp_path / "maps/V1").mkdir(parents=True)
    with pytest.raises(OutputError, match="not a benchmark's"):
        Workspace(tmp_path, {}, True, print)
    assert (tmp_path / "maps/V1").exists()


def test_a_failed_command_is_named_and_tried_again_next_time(tmp_path):
    def fail(folder):
        return run_command(["map", "info", tmp_path / "nowhere"], folder / "log.txt")

    with pytest.raises(CommandError, match="nowhere"):
        fail(tmp_path)
    workspace = Workspace(tmp_path, {}, False, print)
    assert workspace.once("maps/V1", Cost, fail) is None
    assert "maps/V1 failed" in render(workspace)
    assert Workspace(tmp_path, {}, False, print).once("maps/V1", Path, Path) is not None


def test_the_tables_give_ratios_growth_and_wrong_poses(tmp_path):
    done = np.arange(0, 3001, 10)
    trace = [(int(n), 0.002 * n + 0.001 * max(n - 1500, 0), 200 + 50 * (n > 1500)) for n in done]
    accuracy = Accuracy(99.0, 2, 0.5)
    stages = {"tracker": StageTime(3000, 2, 1, 2, 8), "smoother": StageTime(600, 2, 1, 2, 4)}
    score = Score(3000, accuracy, accuracy, None)
    flown = Flown(Cost(40, 30, 300, True), 3000, "truth.csv", score, 80, 1.5, stages, trace)
    slower = replace(flown, stages={"smoother": StageTime(600, 9, 1, 9, 12)})
    workspace = Workspace(tmp_path, {}, False, print)
    workspace.once("accuracy/V1_03/V+I+L", Flown, lambda _: flown)
    workspace.once("soak/input", float, lambda _: 30.0)
    workspace.once("soak/flight", Flown, lambda _: flown)
    assert cells(render(workspace), "Speed", "V1_03")[4:6] == ["10.0 (0.125)", "8.0 (0.100)"]
    workspace.once("accuracy/V1_03/V+I", Flown, lambda _: slower)
    tables = render(workspace)
    assert cells(tables, "The window", "V1_03")[-1] == "4.5"
    assert cells(tables, "Accuracy, unaligned", "V+I+L")[1] == "0.50 (99.0), 2 WRONG"
    assert cells(tables, "Soak", "Process")[1:] == ["2.00", "3.00", "1.500"]
    assert cells(tables, "Soak", "Resident")[-1] == "1.250"


def test_a_flight_is_timed_in_its_own_map_and_in_the_other_rooms(
    rendered, simulated, simulated_map, tmp_path, monkeypatch, capsys
):
    command = ["benchmark", str(rendered), "--out", str(tmp_path / "out"), "--experiment", "lost"]
    assert run(command) == 1 and "no flight V2_02" in capsys.readouterr().err
    (rendered / "V2_02").symlink_to(simulated.mapping)
    (rendered / "V2_scan.ply").symlink_to(simulated.scan)
    maps = {"maps/V1": simulated_map, "maps/V2": tmp_path / "other"}
    other = replace(mapping_recording(make_room(1)), duration_s=3.0)
    build_map(write_euroc(other, tmp_path / "mapping", with_truth=True), maps["maps/V2"])
    monkeypatch.setattr(Bench, "build", lambda _, key, *rest: maps[key])
    assert run(command) == 0
    _, tracked, lost, ratio, own, elsewhere = cells(capsys.readouterr().out, "Never found", "V1_01")
    lost_ms, tracked_ms = (float(cell.split()[0]) for cell in (lost, tracked))
    assert float(ratio) == pytest.approx(lost_ms / tracked_ms, rel=0.02)
    assert own.endswith("(100.0)") and elsewhere == "no pose (0.0)"
