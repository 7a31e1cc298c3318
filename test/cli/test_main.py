import json
import shutil
import signal
import subprocess
import sys
from importlib.metadata import version

import pytest

import gmmloc_ros
from gmmloc_ros.cli.main import run
from gmmloc_ros.config.variants import VARIANTS
from gmmloc_ros.runs.files import read_run

SIGNALLED_AT_IMAGE_10 = """
import os, sys
from gmmloc_ros.cli.main import main
from gmmloc_ros.pipeline import Pipeline
number, process, images = int(sys.argv.pop()), Pipeline.process, iter(range(10))
def signalled(pipeline, frame):
    if next(images, None) is None:
        os.kill(os.getpid(), number)
    return process(pipeline, frame)
Pipeline.process = signalled
sys.exit(main())
"""


@pytest.fixture
def gmmloc(capsys):
    def call(*arguments):
        capsys.readouterr()
        return run(list(map(str, arguments))), *capsys.readouterr()

    return call


@pytest.fixture
def flight(simulated, tmp_path):
    """The query's first second, under an awkward name."""
    folder = shutil.copytree(simulated.query, tmp_path / "vol d'été")
    index = folder / "mav0/cam0/data.csv"
    index.write_text("".join(index.read_text().splitlines(keepends=True)[:21]))
    return folder


def test_help_names_every_command_and_variant(gmmloc):
    for command in ("map", "localize", "relocalize", "evaluate", "check", "demo", "benchmark"):
        assert f"\n  {command} " in gmmloc("--help")[1]
    words = gmmloc("localize", "--help")[1].replace(",", " ").replace(".", " ").split()
    assert set(VARIANTS) <= set(words)


def test_the_version_is_the_installed_one(gmmloc):
    assert gmmloc("--version") == (0, f"gmmloc {version('gmmloc_ros')}\n", "")


def test_localize_then_evaluate_write_the_runs_files(gmmloc, flight, simulated, simulated_map):
    out, config = flight.parent / "run", flight.parent / "drone.yaml"
    config.write_text("tracker: {coast_s: 0.4, matches: 150}")
    choices = "--variant", "V+I", "--config", config, "--set", "tracker.coast_s=0.3"
    status, printed, _ = gmmloc("localize", flight, "--map", simulated_map, "--out", out, *choices)
    assert status == 0 and "Localized 20 of 20" in printed
    used, plain_report = read_run(out).settings, (out / "report.html").read_text()
    assert (used.smoother.factors, used.tracker.matches, used.tracker.coast_s) == (
        "visual",
        150,
        0.3,
    )
    score = json.loads(gmmloc("evaluate", out, "--truth", simulated.truth, "--json")[1])
    assert score["unaligned"]["recall_percent"] == 100 and score["unaligned"]["mean_cm"] < 1
    assert json.loads((out / "score.json").read_text()) == score | {"truth": str(simulated.truth)}
    assert (out / "report.html").read_text() != plain_report
    mean = f"unaligned: mean {score['unaligned']['mean_cm']:.2f} cm"
    assert mean in gmmloc("evaluate", out, "--truth", simulated.truth)[1]


def test_a_damaged_image_gets_a_row_a_warning_and_no_pose(gmmloc, flight, simulated_map):
    image, out = sorted((flight / "mav0/cam0/data").iterdir())[7], flight.parent / "run"
    image.write_bytes(image.read_bytes()[:1000])
    status, _, remarks = gmmloc("localize", flight, "--map", simulated_map, "--out", out)
    saved = read_run(out)
    assert status == 0 and "warning: " in remarks and image.name in remarks
    assert len(saved.stamps_ns) == 20
    assert set(saved.stamps_ns) - set(saved.trajectory.stamps_ns) == {int(image.stem)}


def test_a_failed_forced_run_loses_nothing(gmmloc, flight, simulated_map, tmp_path):
    (tmp_path / "trajectory.tum").write_text("mine")
    assert "--force" in gmmloc("localize", flight, "--map", simulated_map, "--out", tmp_path)[2]
    assert gmmloc("localize", "none", "--map", simulated_map, "--out", tmp_path, "--force")[0] == 1
    assert (tmp_path / "trajectory.tum").read_text() == "mine"


def test_info_prints_text_or_json(gmmloc, simulated_map):
    info = json.loads(gmmloc("map", "info", simulated_map, "--json")[1])
    assert info["format_version"] == 2 and len(info["features"]["extractor_hash"]) == 64
    assert f"{info['landmarks']:,}" in gmmloc("map", "info", simulated_map)[1]


def test_the_feature_flags_become_settings(gmmloc, monkeypatch, simulated_map):
    asked, info = {}, gmmloc_ros.map_info(simulated_map)
    monkeypatch.setattr(gmmloc_ros, "build_map", lambda *_, **rest: asked.update(rest) or info)
    flags = "--features", "hloc", "--retrieval", "vlad", "--device", "cuda:1"
    assert gmmloc("map", "build", "flight", "--out", "map", *flags)[0] == 0
    chosen = asked["settings"].features
    assert (chosen.extractor, chosen.retrieval, chosen.device) == ("hloc", "vlad", "cuda:1")


@pytest.mark.parametrize(
    ("command", "function"),
    [
        ("localize flight --map map", "localize"),
        ("relocalize flight --map map", "relocalize"),
        ("map extend map flight", "extend_map"),
    ],
)
def test_whatever_runs_the_network_takes_a_device(gmmloc, monkeypatch, command, function):
    def refuse(*_, settings, **rest):
        raise gmmloc_ros.GmmlocError(settings.features.device)

    monkeypatch.setattr(gmmloc_ros, function, refuse)
    assert gmmloc(*command.split(), "--out", "out", "--device", "cuda:1")[2] == "gmmloc: cuda:1\n"


def test_a_part_given_for_the_whole_is_named(gmmloc, simulated):
    assert "give the run's folder" in gmmloc("evaluate", simulated.truth, "--truth", "none")[2]
    remarks = gmmloc("check", simulated.query / "mav0/cam0")[2]
    assert remarks.endswith(f"check {simulated.query / 'mav0'}\n")


@pytest.mark.parametrize(
    ("command", "status", "cause"),
    [
        ("relocalize flight --out run", 2, "--map"),
        ("localise flight", 2, "localise"),
        ("localize flight --map none --out run", 1, "none is not a map"),
        ("localize flight --map m --out run --set tracker.cost_s=1", 1, "tracker.coast_s"),
        ("localize flight --map m --out run --variant X", 1, "V+I+L"),
        ("map build none --out map", 1, "none does not exist"),
        ("map build none --out map --features sift", 1, "sift"),
        ("map info a\x1b[2J\nb", 1, "a\\x1b[2J b"),
        ("map info " + "a" * 300, 1, "too long"),
        ("evaluate . --truth none", 1, "no trajectory.tum"),
    ],
)
def test_bad_input_gets_one_line_and_writes_nothing(
    command, status, cause, gmmloc, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    ended, printed, remarks = gmmloc(*command.split(" "))
    assert (ended, printed, remarks.count("\n")) == (status, "", 1) and cause in remarks
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_an_interrupted_run_keeps_its_poses(number, simulated, simulated_map, tmp_path):
    arguments = "localize", simulated.query, "--map", simulated_map, "--out", tmp_path
    command = [sys.executable, "-c", SIGNALLED_AT_IMAGE_10, *arguments, str(int(number))]
    ended = subprocess.run(command, capture_output=True, text=True, check=False)
    assert ended.returncode == (-9 if number == signal.SIGKILL else 128 + number)
    assert "Traceback" not in ended.stderr and not read_run(tmp_path).summary.complete
    score = gmmloc_ros.evaluate(tmp_path, simulated.truth)
    assert (score.images, score.unaligned.recall_percent) == (10, 100)
