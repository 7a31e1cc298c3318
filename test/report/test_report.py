import base64
import html
import json
import os
import re
import shutil
import subprocess
from dataclasses import replace

import cv2
import numpy as np
import pytest

from gmmloc_ros.config import Settings
from gmmloc_ros.geometry.poses import retract
from gmmloc_ros.maps.storage import load_map
from gmmloc_ros.maps.structure import VisualStructure
from gmmloc_ros.messages import Estimate, Frame, Motion, State
from gmmloc_ros.pipeline import FrameResult
from gmmloc_ros.report import write_report
from gmmloc_ros.report.map_page import write_map_report
from gmmloc_ros.runs.files import RunWriter
from gmmloc_ros.runs.report_data import REPORT_DATA, ReportRecorder, read_report_data
from gmmloc_ros.simulation.recording import SimulatedRecording

ODD_NAME = "é & \"$data\" <!--<script></script><img src=x onerror='document.title=1'>"
LOST, WORST = range(40, 46), 91
PROBE = """<script>
const canvas = byId("scene"), picture = () => canvas.toDataURL(), seen = { errors };
const changes = (target, event) => {
  const before = picture();
  target.dispatchEvent(event);
  return picture() !== before;
};
const pixels = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height).data;
const count = (...rgb) =>
  pixels.filter((_, i) => i % 4 === 0 && rgb.every((v, k) => pixels[i + k] === v)).length;
[seen.trajectory, seen.lost] = [count(31, 95, 214), count(217, 43, 53)];
seen.turns = changes(canvas, new PointerEvent("pointermove", { buttons: 1, movementX: 40 }));
seen.zooms = changes(canvas, new WheelEvent("wheel", { deltaY: -1 }));
const chart = byId("matches")?.lastChild;
seen.marks = chart && changes(chart, new PointerEvent("pointermove", { clientX: 200 }));
onload = () => {
  seen.images = [...document.images].map((image) => image.naturalWidth);
  seen.requests = performance.getEntriesByType("resource").length;
  seen.text = document.body.innerText;
  document.body.textContent = JSON.stringify(seen);
};
</script>"""


@pytest.fixture(scope="module")
def loaded_map(simulated_map):
    return load_map(simulated_map)


def write_run(folder, room, map, recording=None, seconds=6.0, lost=LOST, **fields):
    """A run whose errors are known: 1 cm, but 9 cm at one image that claims to be certain."""
    flight, recorder = SimulatedRecording(room, duration_s=seconds), ReportRecorder(map)
    image, pixels = np.zeros((32, 48), np.uint8), np.array([[20.0, 20.0]])
    frames = flight.posed_frames()
    with RunWriter(folder, Settings(), recording=recording, map=folder / ODD_NAME) as writer:
        for row, frame in enumerate(frames):
            pose = retract(frame.map_from_body, np.eye(6)[3] * (0.09 if row == WORST else 0.01))
            covariance = np.eye(6) * (1e-5 if row == WORST else 1e-4)
            motion = Motion(frame.stamp_ns, pose, covariance, np.zeros(3), np.eye(3), np.zeros(3))
            known = (State.LOST, None) if row in lost else (State.TRACKING, motion)
            estimate = Estimate(frame.stamp_ns, *known, True, pixels, pixels[:0], np.empty((0, 3)))
            estimate = replace(estimate, **fields)
            writer.add(FrameResult(estimate, {"tracker": 80.0 if row == WORST else 2.0}))
            recorder.add(Frame(frame.stamp_ns, (image,)), estimate)
    recorder.save(folder)
    return folder


def content(report):
    return json.loads(re.search(r'application/json">(.*?)</script>', report.read_text())[1])


def browse(report, scratch):
    """What the page shows in a browser, and how it answers the pointer."""
    if not (browser := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("Chromium is not on the PATH")
    listener = "<script>const errors = []; onerror = (text) => errors.push(text);</script>"
    page = report.read_text("utf-8").replace("<body>", f"<body>{listener}")
    (scratch / "probed.html").write_text(page.replace("</body>", f"{PROBE}</body>"), "utf-8")
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking"
    flags += " disable-component-update disable-sync dump-dom window-size=1200,900"
    flags += " no-sandbox" if os.geteuid() == 0 else ""
    command = [browser, *(f"--{flag}" for flag in flags.split()), f"--user-data-dir={scratch}/user"]
    command.append((scratch / "probed.html").as_uri())
    dom = subprocess.run(command, capture_output=True, check=True, timeout=180).stdout.decode()
    return json.loads(html.unescape(re.search(r"<body>(.*)</body>", dom, re.DOTALL)[1]))


def test_a_browser_shows_it_offline_with_names_as_text(room, loaded_map, simulated, tmp_path):
    run = write_run(tmp_path / "run", room, loaded_map)
    seen = browse(write_report(run, simulated.truth), tmp_path)
    assert seen["errors"] == [] and seen["requests"] == 0
    assert ODD_NAME in seen["text"] and "114 of 120 images" in seen["text"]
    assert seen["images"] == [48] * 6
    assert seen["trajectory"] > 100 and seen["lost"] > 20
    assert seen["turns"] and seen["zooms"] and seen["marks"]


def test_a_browser_shows_a_run_with_no_pose_and_no_map(room, loaded_map, tmp_path, caplog):
    run = write_run(tmp_path / "run", room, loaded_map, lost=range(120))
    (run / REPORT_DATA).write_bytes((run / REPORT_DATA).read_bytes()[:5000])
    seen = browse(write_report(run), tmp_path)
    assert seen["errors"] == [] and "0 of 120 images" in seen["text"]
    assert "is damaged" in caplog.text


def test_the_worst_moments_come_first(room, loaded_map, simulated, tmp_path):
    run = write_run(tmp_path / "run", room, loaded_map, recording=simulated.query)
    first, second, *_ = content(write_report(run, simulated.truth))["moments"]
    assert first["caption"].startswith("2.00 s, lost")
    assert second["caption"].startswith("4.55 s, tracking, error 9.00 cm")
    picture = cv2.imdecode(np.frombuffer(base64.b64decode(second["jpeg"]), np.uint8), 1)
    blue, green, red = picture[20, 24].astype(int)
    assert picture.shape == (320, 480, 3) and green > max(blue, red) + 40


def test_the_cumulative_curve_counts_images_without_a_pose(room, loaded_map, simulated, tmp_path):
    run = write_run(tmp_path / "run", room, loaded_map)
    curve = content(write_report(run, simulated.truth))["cumulative"]
    shares = np.interp([0.9, 1.1], curve["cm"], curve["unaligned"])
    assert shares == pytest.approx([0, 100 * 113 / 120], abs=0.01)


def test_a_long_run_is_thinned_without_hiding_a_loss_or_a_spike(room, loaded_map, tmp_path):
    run = write_run(tmp_path / "run", room, loaded_map, seconds=320, lost=[4001])
    data = content(write_report(run))
    assert len(data["series"]["time"]) <= 3000 and len(read_report_data(run).stamps_ns) <= 32
    assert data["series"]["states"].count("lost") == data["series"]["positions"].count(None) == 1
    assert max(data["series"]["stages"]["tracker"]) == 80
    assert data["moments"][0]["caption"].startswith("200.05 s, lost")


def test_a_run_with_no_image_has_a_report(room, loaded_map, tmp_path):
    run = write_run(tmp_path / "run", room, loaded_map, seconds=0)
    assert content(write_report(run))["series"]["time"] == []


@pytest.mark.parametrize("lost", [LOST, range(120)])
def test_the_true_path_goes_on_where_there_is_no_pose(lost, room, loaded_map, simulated, tmp_path):
    run = write_run(tmp_path / "run", room, loaded_map, lost=lost)
    series = content(write_report(run, simulated.truth))["series"]
    assert series["positions"].count(None) == len(lost)
    assert np.linalg.norm(np.diff(series["truth"], axis=0), axis=1).max() < 0.1


def test_a_build_writes_a_report_that_a_browser_shows(simulated_map, tmp_path):
    seen = browse(simulated_map / "report.html", tmp_path)
    assert seen["errors"] == [] and seen["requests"] == 0 and seen["turns"]
    assert "of the scanned surface" in seen["text"] and "Gaussians" in seen["text"]


def test_a_maps_report_marks_what_is_bare_off_the_scan_and_weak(loaded_map, tmp_path):
    def report(**columns):
        map = replace(loaded_map, structure=replace(loaded_map.structure, **columns))
        return content(write_map_report(map, tmp_path, [], Settings().scan))

    points, starts = loaded_map.structure.landmark_points, loaded_map.structure.keyframe_starts
    usual = report()
    lifted = report(
        landmark_points=np.where(points[:, :1] > 0, points + np.array([0, 0, 50]), points)
    )
    for layer in ("bare", "off_scan"):
        assert len(lifted[layer]) > len(usual[layer]) + 1000
    thin = report(keyframe_starts=np.r_[starts[:-2], starts[-1] - 5, starts[-1]])
    assert len(thin["weak"]) == len(usual["weak"]) + 3
    scan_only = report(**vars(VisualStructure.empty()))
    assert scan_only["findings"] == ["This map holds only a scan."] and scan_only["scan"]


@pytest.mark.parametrize("half_changed", [False, True])
def test_changed_places_are_marked_and_call_for_a_flight(half_changed, room, loaded_map, tmp_path):
    points = loaded_map.structure.landmark_points
    gone = half_changed & (points[:, 0] > np.median(points[:, 0]))
    seen = {"matched_landmarks": np.flatnonzero(~gone), "missed_landmarks": np.flatnonzero(gone)}
    run = write_run(
        tmp_path / "run", room, loaded_map, seconds=1, prior_pixels=np.zeros((50, 2)), **seen
    )
    data, saved = content(write_report(run)), read_report_data(run)
    assert data["findings"][0].startswith("A new mapping flight" if half_changed else "No new")
    assert (len(data["changed"]) > 20) == half_changed and not any(data["series"]["weak"])
    assert (saved.places[saved.changed, 0] > np.median(points[:, 0]) - 0.2).all()


def test_a_route_with_little_support_is_marked_and_calls_for_a_flight(room, loaded_map, tmp_path):
    data = content(write_report(write_run(tmp_path / "run", room, loaded_map)))
    assert sum(data["series"]["weak"]) == 114 and data["findings"][0].startswith("A new mapping")


def test_the_data_of_a_released_run_still_draws_its_map(room, loaded_map, tmp_path):
    run = write_run(tmp_path / "run", room, loaded_map, seconds=1)
    arrays = vars(read_report_data(run))
    np.savez(
        run / REPORT_DATA, **{k: v for k, v in arrays.items() if k not in ("places", "changed")}
    )
    data = content(write_report(run))
    assert data["landmarks"] and data["changed"] == []
