"""The same five images, as each tool lays them out."""

import re
from contextlib import suppress

import cv2
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gmmloc_ros.config.inputs import InputSettings
from gmmloc_ros.errors import InputError
from gmmloc_ros.io.recordings import video
from gmmloc_ros.io.recordings.open import open_recording
from gmmloc_ros.io.recordings.recording import locates_imu

STAMPS = [1_650_000_000_920_000_000 + 40_000_000 * i for i in range(5)]
RATE = InputSettings(rate_hz=25, start_s=1650000000.92)
LAYOUTS = {
    "nanoseconds": ("{ns}.png", None, ""),
    "seconds": ("images/left_{s}.png", None, ""),
    "sec and nsec": ("{sec}_{nsec:09d}.png", None, ""),
    "milliseconds": ("cam0/{ms}.png", None, ""),
    "numbers": ("frame{number}.png", None, ""),
    "TUM RGB-D": ("rgb/{i}.png", "rgb.txt", "{s} rgb/{i}.png"),
    "KITTI": ("image_0/{i:06d}.png", "times.txt", "{s}"),
    "raw KITTI": ("image_00/data/{i:010d}.png", "image_00/timestamps.txt", "{date}"),
    "DSO": ("images/{i:05d}.png", "times.txt", "{i:05d} {s} 9.5"),
    "TUM-VI's DSO": ("cam0/images/{ns}.png", "cam0/times.txt", "{ns} {s} 9.5"),
    "name first": ("{number}.png", "index.csv", "{number}.png,{s}"),
}


@pytest.fixture(scope="module")
def chain(tmp_path_factory):
    lens = "resolution: [64, 48], intrinsics: [50, 50, 32, 24], distortion_model: none"
    right = "[[1, 0, 0, -0.1], [0, 1, 0, 0], [0, 0, 1, 0]]"
    path = tmp_path_factory.mktemp("rig") / "camchain.yaml"
    path.write_text(f"cam0: {{{lens}}}\ncam1: {{{lens}, T_cn_cnm1: {right}}}")
    return path


def lay_out(folder, name, images):
    pattern, index, row = LAYOUTS[name]
    rows = []
    for i, (ns, image) in enumerate(zip(STAMPS, images, strict=False)):
        sec, nsec = divmod(ns, 10**9)
        fields = {"i": i, "number": 8 + i, "ns": ns, "ms": ns // 10**6, "sec": sec, "nsec": nsec}
        fields |= {"s": f"{sec}.{nsec:09d}", "date": str(np.datetime64(ns, "ns")).replace("T", " ")}
        (file := folder / pattern.format(**fields)).parent.mkdir(parents=True, exist_ok=True)
        cv2.imwrite(str(file), image)
        rows.append(row.format(**fields) + "\n")
    if index:
        (folder / index).write_text("".join(rows))
    return folder


@pytest.mark.parametrize("name", LAYOUTS)
def test_each_layout_gives_the_images_at_their_stamps(tmp_path, flight, chain, contents, name):
    folder = lay_out(tmp_path, name, flight.images[:, 0])
    recording = open_recording(folder, chain, RATE if name == "numbers" else InputSettings())
    assert contents(recording) == [
        ("frame", stamp, pair[0].tobytes())
        for stamp, pair in zip(STAMPS, flight.images, strict=False)
    ]
    assert all((folder / frame.names[0]).is_file() for frame in recording.events())
    assert not locates_imu(recording)


def test_numbers_are_not_taken_for_stamps(tmp_path, flight, chain):
    with pytest.raises(InputError, match=r"'frame8.png' are not stamps.*input.rate_hz"):
        open_recording(lay_out(tmp_path, "numbers", flight.images[:, 0]), chain)


def test_stamps_with_no_names_must_be_as_many_as_the_images(tmp_path, flight, chain):
    (lay_out(tmp_path, "KITTI", flight.images[:, 0]) / "image_0/000002.png").unlink()
    with pytest.raises(InputError, match="5 stamps for 4 images"):
        open_recording(tmp_path, chain)


def test_kitti_brings_its_calibration(tmp_path, flight):
    (lay_out(tmp_path, "KITTI", flight.images[:, 1]) / "image_0").rename(tmp_path / "image_3")
    (lay_out(tmp_path, "KITTI", flight.images[:, 0]) / "image_0").rename(tmp_path / "image_2")
    rows = (f"P{i}: 40 0 30 {x} 0 40 20 0 0 0 1 0\n" for i, x in enumerate([0, -9, 2, -18]))
    (tmp_path / "calib.txt").write_text("".join(rows))
    left, right = open_recording(tmp_path).rig.cameras
    assert (left.width, left.intrinsics) == (64, (40, 40, 30, 20))
    assert np.allclose(right.body_from_camera[:3, 3], [0.5, 0, 0])


def test_side_by_side_images_are_split(tmp_path, flight, chain, contents):
    folder = lay_out(tmp_path, "nanoseconds", [np.hstack(pair) for pair in flight.images])
    left, right = (image.tobytes() for image in flight.images[0])
    assert contents(open_recording(folder, chain))[0][2:] == (left, right)
    assert contents(open_recording(folder, chain, InputSettings(camera=1)))[0][2:] == (right, left)


@pytest.mark.parametrize(
    ("header", "factors"),
    [
        ("time,accX,accY,accZ,gyroX,gyroY,gyroZ", (1, 1)),
        ("t,x_accel,y_accel,z_accel,x_gyro,y_gyro,z_gyro", (1, 1)),
        ("t,ax [g],ay [g],az [g],gx [°/s],gy [°/s],gz [°/s]", (np.pi / 180, 9.80665)),
        (
            "t," + ",".join(f"{n}[{i}]" for n in ("accelerometer_m_s2", "gyro_rad") for i in "012"),
            None,
        ),
    ],
)
def test_an_imu_table_is_read_by_its_names_and_units(euroc, contents, header, factors):
    stamp = 1403638538577829377 if factors else 1403638538577829
    text = f"{header.replace('t,', 'timestamp,', 1)}\n{stamp},1,2,3,4,5,6\n"
    (euroc / "mav0/imu0/data.csv").write_text(text, encoding="utf-8")
    gyro, accel = factors or (1, 1)
    _, stamp_ns, *values = contents(open_recording(euroc))[0]
    assert stamp_ns // 1000 == 1403638538577829
    assert np.allclose(values, [4 * gyro, 5 * gyro, 6 * gyro, accel, 2 * accel, 3 * accel])


def test_an_imu_header_that_is_not_understood_is_refused_by_name(euroc):
    table = euroc / "mav0/imu0/data.csv"
    table.write_text(re.sub("wx.*", "bx,by,bz,dx,dy,dz", table.read_text()))
    with pytest.raises(InputError, match=r"no gyroscope is understood .* 'bx'"):
        open_recording(euroc)


@pytest.fixture(params=[("a.avi", "MJPG"), ("a.mp4", "mp4v")])
def film(request, tmp_path):
    """Its frames grow brighter by two grey levels each."""
    name, codec = request.param
    writer = cv2.VideoWriter(str(tmp_path / name), cv2.VideoWriter.fourcc(*codec), 25, (64, 48))
    for index in range(100):
        writer.write(np.full((48, 64, 3), 20 + 2 * index, np.uint8))
    writer.release()
    return tmp_path / name


def test_a_video_gives_any_frame_at_any_time(film, chain):
    frames = list(open_recording(film, chain, InputSettings(start_s=RATE.start_s)).events())
    assert [frame.stamp_ns for frame in frames[:5]] == STAMPS
    in_order = [frame.decode().images[0] for frame in frames]
    assert in_order[99].mean() - in_order[0].mean() == pytest.approx(198, abs=4)
    for index in 3, 90, 89, 0, 40, 40:
        assert np.array_equal(frames[index].decode().images[0], in_order[index])


def test_a_video_is_bounded_and_must_be_one(film, chain, monkeypatch):
    monkeypatch.setattr(video, "MAX_VIDEO_FRAMES", 50)
    with pytest.raises(InputError, match="limit of 50 frames"):
        open_recording(film, chain)
    film.write_text(f"ffconcat version 1.0\nfile {film.name}\n")
    with pytest.raises(InputError, match="is not an MP4"):
        open_recording(film, chain)


@settings(derandomize=True, database=None, deadline=None, max_examples=80)
@given(st.sampled_from([name for name in LAYOUTS if LAYOUTS[name][1]]), st.integers(0, 9999))
def test_a_damaged_index_is_read_in_order_or_refused(
    tmp_path_factory, flight, chain, damage, name, seed
):
    folder = lay_out(tmp_path_factory.mktemp("layout"), name, flight.images[:, 0])
    index = folder / LAYOUTS[name][1]
    index.write_bytes(damage(index.read_bytes(), seed))
    with suppress(InputError):
        stamps = [frame.stamp_ns for frame in open_recording(folder, chain).events()]
        assert stamps == sorted(set(stamps))
