import json
import tracemalloc
from pathlib import Path

import numpy as np
import pytest

from gmmloc_ros import load_settings
from gmmloc_ros.config import Settings
from gmmloc_ros.errors import InputError, OutputError
from gmmloc_ros.geometry.poses import exp_rotation, make_pose
from gmmloc_ros.messages import Estimate, Motion, State
from gmmloc_ros.pipeline import FrameResult
from gmmloc_ros.runs.files import RunWriter, read_run

START_NS = 1_403_638_518_077_829_377
QUARTER_TURN = make_pose(exp_rotation(np.array([0, 0, np.pi / 2])), np.array([1.0, 2.0, 3.0]))
PRIOR, TEMPORAL = np.array([[1.5, 2.0], [3.0, 4.0]]), np.array([[5.0, 6.25]])


def result(step, state=State.TRACKING):
    motion = None
    if state is State.TRACKING:
        at_rest = np.zeros(3), np.eye(3), np.zeros(3)
        motion = Motion(START_NS + step, QUARTER_TURN, np.diag([1.0, 2, 3, 4, 5, 6]), *at_rest)
    matches = PRIOR + step, TEMPORAL, np.zeros((1, 3))
    stamp_ns = START_NS + 50_000_000 * step
    return FrameResult(Estimate(stamp_ns, state, motion, True, *matches), {"tracker": 2.0 + step})


@pytest.fixture
def folder(tmp_path):
    with RunWriter(tmp_path, load_settings(overrides=["tracker.coast_s=0.25"])) as writer:
        for step, state in enumerate([State.INITIALIZING, State.TRACKING, State.COASTING]):
            writer.add(result(step, state))
    return tmp_path


def test_every_image_gets_a_row_and_only_a_localized_one_a_pose(folder):
    run = read_run(folder)
    assert run.states.tolist() == ["initializing", "tracking", "coasting"]
    assert run.trajectory.stamps_ns.tolist() == [run.stamps_ns[1]] == [START_NS + 50_000_000]
    np.testing.assert_allclose(run.trajectory.map_from_body[0], QUARTER_TURN, atol=1e-8)
    assert run.times_ms["tracker"].tolist() == [2, 3, 4] and np.isnan(run.times_ms["seeder"]).all()
    assert (run.summary.complete, run.summary.images, run.summary.localized) == (True, 3, 1)
    assert run.summary.stage_ms["tracker"] == 3 and run.settings.tracker.coast_s == 0.25
    prior, temporal = run.pixels(2)
    assert (prior == PRIOR + 2).all() and (temporal == TEMPORAL).all()


def test_the_covariance_is_position_first_about_the_maps_axes(folder):
    run = read_run(folder)
    np.testing.assert_allclose(run.covariances[1], np.diag([5, 4, 6, 2, 1, 3]), atol=1e-9)
    np.testing.assert_allclose(run.pose_covariances(), [np.diag([5, 4, 6])], atol=1e-9)
    assert np.isnan(run.covariances[[0, 2]]).all()


def test_each_pose_is_on_disk_at_once_and_a_broken_run_says_so(tmp_path):
    with pytest.raises(KeyboardInterrupt), RunWriter(tmp_path, Settings()) as writer:
        writer.add(result(0))
        midway = read_run(tmp_path)
        raise KeyboardInterrupt
    assert len(midway.trajectory) == len(midway.stamps_ns) == 1 and not midway.summary.complete
    summary = read_run(tmp_path).summary
    assert (summary.complete, summary.localized) == (False, 1)


def test_only_force_replaces_a_run_and_then_nothing_stale_stays(folder):
    for name in ("report.html", "score.json", "notes.txt"):
        (folder / name).write_text("old")
    with pytest.raises(OutputError, match="--force"):
        RunWriter(folder, Settings())
    assert len(read_run(folder).stamps_ns) == 3
    with RunWriter(folder, Settings(), force=True):
        pass
    assert not len(read_run(folder).stamps_ns) and (folder / "trajectory.tum").read_text() == ""
    assert [file.name for file in folder.iterdir() if file.read_text() == "old"] == ["notes.txt"]


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs a device that is always full")
def test_a_full_disk_is_named(tmp_path):
    with (
        pytest.raises(OutputError, match="No space left"),
        RunWriter(tmp_path, Settings()) as writer,
    ):
        full = Path("/dev/full").open("wb")  # noqa: SIM115
        writer._streams["frames.csv"] = writer._files.enter_context(full)
        writer.add(result(0))


def test_memory_does_not_grow_with_the_run(tmp_path):
    with RunWriter(tmp_path, Settings()) as writer:
        writer.add(result(0))
        tracemalloc.start()
        for step in range(1, 1000):
            writer.add(result(step))
        kept_bytes = tracemalloc.get_traced_memory()[0]
        tracemalloc.stop()
    assert kept_bytes < 20_000


def test_a_table_cut_within_its_last_row_keeps_the_others(folder):
    table = folder / "frames.csv"
    table.write_bytes(table.read_bytes()[:-30])
    assert read_run(folder).states.tolist() == ["initializing", "tracking"]


@pytest.mark.parametrize("name", ["frames.csv", "summary.json"])
def test_a_missing_or_foreign_file_is_named(name, folder):
    (folder / name).write_text(json.dumps({"other": 1}))
    with pytest.raises(InputError, match=name):
        read_run(folder)
    (folder / name).unlink()
    with pytest.raises(InputError, match=f"has no {name}"):
        read_run(folder)
