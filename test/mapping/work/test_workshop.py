from dataclasses import replace

import cv2
import numpy as np
import pytest

import gmmloc_ros
from gmmloc_ros.config import Settings
from gmmloc_ros.errors import MapError, OutputError
from gmmloc_ros.mapping.landmarks import tracks
from gmmloc_ros.mapping.visual import build_structure
from gmmloc_ros.mapping.work.spool import Spool
from gmmloc_ros.mapping.work.workshop import work_folder
from gmmloc_ros.maps.storage import WORK_FOLDER, is_map
from gmmloc_ros.messages import Frame
from gmmloc_ros.simulation.files import write_euroc, write_scan
from gmmloc_ros.simulation.flight import AT_REST


@pytest.fixture(autouse=True)
def small_places(monkeypatch):
    monkeypatch.setattr(tracks, "PLACE_VIEWS", 4)


@pytest.fixture
def recording(facing, tmp_path):
    return write_euroc(replace(facing, duration_s=6.0), tmp_path / "flight", with_truth=True)


@pytest.fixture
def written(monkeypatch):
    """The names of the results that were computed."""
    names, write = [], Spool._write
    monkeypatch.setattr(Spool, "_write", lambda *args: (names.append(args[1].name), write(*args)))
    return names


def build(recording, out, threads=1, stop_at=None, scan=None, **mapping):
    def progress(task, done, total):
        if task == stop_at and 2 * done >= total:
            raise KeyboardInterrupt

    settings = Settings(threads=threads, mapping={"held_out_images": 0, **mapping})
    return gmmloc_ros.build_map(recording, out, scan=scan, settings=settings, progress=progress)


def test_neither_workers_nor_interruptions_change_the_map_and_no_step_is_done_twice(
    recording, room, written, tmp_path
):
    scan, out = tmp_path / "scan.ply", tmp_path / "resumed"
    write_scan(room.scan(0.12), scan)
    straight = build(recording, tmp_path / "straight", scan=scan)
    steps = sorted(written)
    written.clear()
    for threads, task in enumerate(("Settling the scan", "Triangulating", "Finishing landmarks")):
        with pytest.raises(KeyboardInterrupt):
            build(recording, out, threads + 1, task, scan)
        assert not is_map(out) and any((out / WORK_FOLDER).iterdir())
    assert build(recording, out, 2, scan=scan).checksum == straight.checksum
    assert sorted(written) == steps and not (out / WORK_FOLDER).exists()


@pytest.mark.parametrize("change", ["image", "setting"])
def test_work_from_other_inputs_is_not_used(change, recording, tmp_path):
    with pytest.raises(KeyboardInterrupt):
        build(recording, tmp_path / "resumed", stop_at="Finishing landmarks")
    mapping = {"max_error_px": 0.5} if change == "setting" else {}
    if change == "image":
        first = str(min((recording / "mav0/cam0/data").iterdir()))
        cv2.imwrite(first, cv2.blur(cv2.imread(first, cv2.IMREAD_GRAYSCALE), (3, 3)))
    fresh = build(recording, tmp_path / "fresh", **mapping)
    assert build(recording, tmp_path / "resumed", **mapping).checksum == fresh.checksum


def test_a_place_with_no_landmarks_is_left_out(facing, describer):
    frames = replace(facing, duration_s=6.0).posed_frames()
    ramp = Frame(0, (np.tile(np.linspace(0, 255, 480).astype(np.uint8), (320, 1)),))
    for step in range(1, 9):
        pose = frames[0].map_from_body.copy()
        pose[0, 3] += 10 + step
        stamp_ns = frames[-1].stamp_ns + 1
        frames.append(
            replace(frames[0], stamp_ns=stamp_ns, map_from_body=pose, decode=lambda: ramp)
        )
    built = build_structure(frames, describer, Settings())
    assert len(built.landmark_points) > 300 and built.keyframe_poses[:, 0, 3].max() < 2


def test_a_refused_build_leaves_nothing(facing, tmp_path):
    still = replace(facing, flight=AT_REST, duration_s=1.0)
    with pytest.raises(MapError, match="never moves"):
        build(write_euroc(still, tmp_path / "flight", with_truth=True), tmp_path / "new/map")
    assert not (tmp_path / "new").exists()


def test_a_second_build_of_one_map_is_refused_and_spares_the_first(tmp_path):
    with work_folder(tmp_path) as folder:
        with pytest.raises(OutputError, match="another build"), work_folder(tmp_path):
            pass
        assert folder.is_dir()
