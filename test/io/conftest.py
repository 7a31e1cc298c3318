"""Small recordings of noise images, which are quick to write and easy to tell apart."""

from types import SimpleNamespace

import cv2
import numpy as np
import pytest

CAMERA = """\
sensor_type: camera
T_BS:
  cols: 4
  rows: 4
  data: [0.0, -1.0, 0.0, -0.02,
         1.0, 0.0, 0.0, {y},
         0.0, 0.0, 1.0, 0.01,
         0.0, 0.0, 0.0, 1.0]
resolution: [64, 48]
camera_model: pinhole
intrinsics: [50.5, 50.25, 31.5, 23.5] # fu, fv, cu, cv
distortion_model: radial-tangential
distortion_coefficients: [-0.2, 0.05, 1e-4, -2e-05]
"""
IMU = """\
gyroscope_noise_density: 1e-4
gyroscope_random_walk: 2.0e-05
accelerometer_noise_density: 0.003
accelerometer_random_walk: 4e-3
"""


@pytest.fixture(scope="session")
def flight():
    """Eighty stereo pairs at 20 Hz and an IMU at 200 Hz, at stamps that no float holds."""
    random, start_ns = np.random.default_rng(0), 1_403_638_538_577_829_377
    return SimpleNamespace(
        stamps=[start_ns + 50_000_001 * i for i in range(80)],
        images=random.integers(0, 256, (80, 2, 48, 64), np.uint8),
        imu_stamps=[start_ns + 5_000_003 * i for i in range(-40, 840)],
        imu=random.normal(size=(880, 6)).round(6),
    )


@pytest.fixture
def euroc(flight, tmp_path):
    """The first ten pairs as a EuRoC folder, under a name with a space and an accent."""
    folder = tmp_path / "vol d'été"
    for camera in range(2):
        sensor = folder / f"mav0/cam{camera}"
        (sensor / "data").mkdir(parents=True)
        (sensor / "sensor.yaml").write_text(CAMERA.format(y=0.11 * camera))
        rows = "".join(f"{stamp},{stamp}.png\n" for stamp in flight.stamps[:10])
        (sensor / "data.csv").write_text(f"#timestamp [ns],filename\n{rows}")
        for stamp, pair in zip(flight.stamps[:10], flight.images, strict=False):
            (sensor / f"data/{stamp}.png").write_bytes(cv2.imencode(".png", pair[camera])[1])
    (folder / "mav0/imu0").mkdir()
    (folder / "mav0/imu0/sensor.yaml").write_text(IMU)
    samples = zip(flight.imu_stamps[:180], flight.imu, strict=False)
    rows = "".join(",".join(map(str, [stamp, *row])) + "\n" for stamp, row in samples)
    (folder / "mav0/imu0/data.csv").write_text(f"#timestamp [ns],wx,wy,wz,ax,ay,az\n{rows}")
    return folder


@pytest.fixture(scope="session")
def contents():
    """All that a recording streams, as plain values that can be compared."""

    def of(recording):
        events = []
        for event in recording.events():
            if hasattr(event, "gyro"):
                events.append(("imu", event.stamp_ns, *event.gyro, *event.accel))
            elif frame := event.decode():
                events.append(("frame", frame.stamp_ns, *(each.tobytes() for each in frame.images)))
        return events

    return of


@pytest.fixture(scope="session")
def damage():
    """Cut some bytes off, or replace a few, as a seed chooses. Headers get most of it."""

    def of(content, seed):
        random, changed = np.random.default_rng(seed), bytearray(content)
        if seed % 4 == 0:
            return content[: random.integers(len(content))]
        reach = len(content) if seed % 2 else min(len(content), 300)
        for at in random.integers(reach, size=random.integers(1, 4)):
            changed[at] = random.choice([*b'\0\xff\n ,;-.e9"[{&*!:', random.integers(256)])
        return bytes(changed)

    return of
