import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from gmmloc_ros.config.inputs import InputSettings
from gmmloc_ros.errors import InputError
from gmmloc_ros.io.recordings.open import open_recording


def edit(path, change):
    path.write_text(change(path.read_text()))


def frames_of(events):
    return [event for event in events if event[0] == "frame"]


def test_a_folder_gives_its_images_and_samples_exactly(euroc, flight, contents):
    recording = open_recording(euroc)
    events = contents(recording)
    assert frames_of(events) == [
        ("frame", stamp, left.tobytes(), right.tobytes())
        for stamp, (left, right) in zip(flight.stamps[:10], flight.images, strict=False)
    ]
    assert [event[1:] for event in events if event[0] == "imu"] == [
        (stamp, *row) for stamp, row in zip(flight.imu_stamps[:180], flight.imu, strict=False)
    ]
    assert (recording.frame_count, recording.has_imu, recording.truth_path) == (10, True, None)


@pytest.mark.parametrize("inside", ["", "mav0"])
def test_names_are_paths_from_the_folder_that_holds_mav0(euroc, flight, inside):
    first = next(e for e in open_recording(euroc / inside).events() if hasattr(e, "names"))
    assert first.names == tuple(f"mav0/cam{i}/data/{flight.stamps[0]}.png" for i in range(2))


@pytest.mark.parametrize("shift_s", [-0.15, 0, 0.15])
def test_a_frame_follows_the_first_sample_at_or_after_it_on_the_imu_clock(euroc, contents, shift_s):
    edit(euroc / "mav0/cam0/sensor.yaml", lambda text: f"{text}timeshift_cam_imu: {shift_s}\n")
    events = contents(open_recording(euroc))
    assert len(frames_of(events)) == 10
    for index, (kind, stamp, *_) in enumerate(events):
        if kind == "frame":
            assert events[index - 2][1] < stamp + round(shift_s * 1e9) <= events[index - 1][1]


def test_the_right_camera_can_come_first_or_alone(euroc, flight, contents):
    both = open_recording(euroc, settings=InputSettings(camera=1))
    alone = open_recording(euroc, settings=InputSettings(camera=1, stereo=False))
    assert [camera.body_from_camera[1, 3] for camera in both.rig.cameras] == [0.11, 0]
    assert frames_of(contents(alone))[0][2:] == (flight.images[0, 1].tobytes(),)
    with pytest.raises(InputError, match="no calibrated images of camera 2"):
        open_recording(euroc, settings=InputSettings(camera=2))


@pytest.mark.parametrize(("late_ns", "images"), [(2_000_000, 2), (-2_000_000, 2), (9_000_000, 1)])
def test_stereo_is_paired_within_the_tolerance(euroc, contents, caplog, late_ns, images):
    index = euroc / "mav0/cam1/data.csv"
    edit(index, lambda text: re.sub(r"(?m)^\d+", lambda m: str(int(m[0]) + late_ns), text))
    assert {len(frame) - 2 for frame in frames_of(contents(open_recording(euroc)))} == {images}
    assert ("stereo_tolerance_s" in caplog.text) == (images == 1)


def test_missing_and_cut_off_images_cost_only_themselves(euroc, flight, contents, caplog):
    def image(camera, index):
        return euroc / f"mav0/cam{camera}/data/{flight.stamps[index]}.png"

    image(0, 0).unlink()
    image(1, 3).unlink()
    for path in image(0, 1), image(1, 4):
        path.write_bytes(path.read_bytes()[:900])
    frames = frames_of(contents(open_recording(euroc)))
    assert [frame[1] for frame in frames] == flight.stamps[2:10]
    assert [len(frame) - 2 for frame in frames] == [2, 1, 1, 2, 2, 2, 2, 2]
    assert "1 images that are not there" in caplog.text
    assert "cut off" in caplog.text


def test_a_second_camera_with_no_images_leaves_mono(euroc, caplog):
    shutil.rmtree(euroc / "mav0/cam1/data")
    assert len(open_recording(euroc).rig.cameras) == 1
    assert "one camera" in caplog.text


@pytest.mark.parametrize("name", ["../../cam1/data/a.png", "/a.png", r"..\a.png", r"C:\a.png"])
def test_an_image_path_may_not_leave_the_recording(euroc, name):
    edit(euroc / "mav0/cam0/data.csv", lambda text: f"{text}1403638548577829377,{name}\n")
    with pytest.raises(InputError, match=r"line 12: .* leaves the recording"):
        open_recording(euroc)


def test_images_of_another_size_are_refused_on_opening(euroc):
    edit(euroc / "mav0/cam0/sensor.yaml", lambda text: text.replace("[64, 48]", "[48, 64]"))
    with pytest.raises(InputError, match=r"is 64x48, but .* 48x64"):
        open_recording(euroc)


def test_disordered_rows_are_sorted_and_nans_are_passed_on(euroc, contents):
    clean = contents(open_recording(euroc))
    for sensor in "cam0", "imu0":
        edit(euroc / f"mav0/{sensor}/data.csv", lambda text: "\n".join(text.split("\n")[:0:-1]))
    assert contents(open_recording(euroc)) == clean
    edit(euroc / "mav0/imu0/data.csv", lambda text: f"{text}\n1403638548577829377,nan,,0,0,0,0\n")
    assert np.isnan(contents(open_recording(euroc))[-1][2:4]).all()


def test_imu_columns_are_found_by_their_names(euroc, flight, contents):
    edit(
        euroc / "mav0/imu0/data.csv", lambda t: t.replace("wx,wy,wz,ax,ay,az", "ax,ay,az,wx,wy,wz")
    )
    assert contents(open_recording(euroc))[0][2:] == (*flight.imu[0, 3:], *flight.imu[0, :3])


def test_an_imu_that_the_calibration_does_not_locate_is_not_used(euroc, tmp_path, caplog):
    camera = (euroc / "mav0/cam0/sensor.yaml").read_text().partition("resolution")
    (tmp_path / "chain.yaml").write_text("cam0:\n  " + "".join(camera[1:]).replace("\n", "\n  "))
    assert open_recording(euroc, tmp_path / "chain.yaml").has_imu
    (euroc / "mav0/cam0/sensor.yaml").unlink()
    assert not open_recording(euroc, tmp_path / "chain.yaml").has_imu
    assert "IMU is not used" in caplog.text


def test_ground_truth_is_found_but_never_opened(euroc, contents, monkeypatch):
    truth = euroc / "mav0/state_groundtruth_estimate0/data.csv"
    truth.parent.mkdir()
    truth.touch()
    opened, original = [], Path.open
    monkeypatch.setattr(Path, "open", lambda path, *a: opened.append(path) or original(path, *a))
    recording = open_recording(euroc)
    contents(recording)
    assert recording.truth_path == truth
    assert euroc / "mav0/imu0/data.csv" in opened
    assert truth not in opened


def test_a_folder_needs_none_of_the_slow_libraries(euroc):
    code = (
        "import sys; import gmmloc_ros.io.recordings.open, gmmloc_ros.io.scans.clouds;"
        "import gmmloc_ros.io.settings, gmmloc_ros.io.trajectories.files;"
        "list(gmmloc_ros.io.recordings.open.open_recording(sys.argv[1]).events());"
        "print(*sys.modules)"
    )
    root = Path(__file__).parents[3]
    modules = subprocess.check_output([sys.executable, "-c", code, euroc], text=True, cwd=root)
    assert "cv2" in modules.split()
    assert not {"rosbags", "laspy", "trimesh", "pye57", "pypcd4", "torch", "sklearn"} & set(
        modules.split()
    )


def test_a_folder_of_recordings_is_refused_with_their_names(euroc):
    with pytest.raises(InputError, match="name one of those in it: vol d'été"):
        open_recording(euroc.parent)
    with pytest.raises(InputError, match="does not exist"):
        open_recording(euroc / "nothing")
