"""Simulated data on disk: EuRoC folders, ground truth and a PLY scan."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import cv2
import numpy as np
import yaml
from scipy.spatial.transform import Rotation

from gmmloc_ros.arrays import Array, Pose
from gmmloc_ros.geometry.camera import Camera
from gmmloc_ros.geometry.trajectory import Trajectory
from gmmloc_ros.progress import Progress, silent
from gmmloc_ros.simulation.flight import MAPPING_FLIGHT
from gmmloc_ros.simulation.recording import IMU_RATE_HZ, SimulatedRecording
from gmmloc_ros.simulation.room import Room, make_room
from gmmloc_ros.simulation.sensors import make_rig

_MODEL_NAMES = {"radtan": "radial-tangential", "rational": "rational_polynomial"}


@dataclass(frozen=True)
class Dataset:
    """A stereo `mapping` flight with its poses, a mono `query` flight, its `truth` and a `scan`."""

    mapping: Path
    query: Path
    truth: Path
    scan: Path


def mapping_recording(room: Room) -> SimulatedRecording:
    """Twice round the room in 48 stereo pairs."""
    rig = make_rig(stereo=True)
    return SimulatedRecording(room, MAPPING_FLIGHT, rig, MAPPING_FLIGHT.period_s, 3.0, seed=1)


def write_dataset(
    folder: Path, seed: int = 0, query_s: float = 6.0, progress: Progress = silent
) -> Dataset:
    """Simulate the room of this seed, two different flights through it, and its scan."""
    paths = Dataset(folder / "mapping", folder / "query", folder / "truth.csv", folder / "scan.ply")
    room = make_room(seed)
    query = SimulatedRecording(room, duration_s=query_s)
    write_euroc(mapping_recording(room), paths.mapping, with_truth=True, progress=progress)
    write_euroc(query, paths.query, progress=progress)
    write_truth(query.truth(), paths.truth)
    write_scan(room.scan(), paths.scan)
    return paths


def write_euroc(
    recording: SimulatedRecording,
    folder: Path,
    with_truth: bool = False,
    progress: Progress = silent,
) -> Path:
    """Write a EuRoC folder. Later laps of the flight list the first lap's images again.

    The format has no time shift, so a rig that has one needs another calibration file.
    """
    stamps = recording.stamps_ns.tolist()
    lap = stamps[: round(recording.flight.period_s * recording.rate_hz)]
    index = [f"{stamp},{lap[i % len(lap)]}.png" for i, stamp in enumerate(stamps)]
    sensors = [folder / f"mav0/cam{i}" for i in range(len(recording.rig.cameras))]
    for sensor, camera in zip(sensors, recording.rig.cameras, strict=True):
        (sensor / "data").mkdir(parents=True, exist_ok=True)
        _write_table(sensor / "data.csv", "#timestamp [ns],filename", index)
        _write_sensor(sensor, camera.body_from_camera, recording.rate_hz, _camera_fields(camera))
    for done, stamp in enumerate(lap, 1):
        for sensor, image in zip(sensors, recording.frame(stamp).images, strict=True):
            (sensor / f"data/{stamp}.png").write_bytes(cv2.imencode(".png", image)[1].tobytes())
        progress(f"Rendering {folder.name}", done, len(lap))
    if recording.has_imu:
        _write_imu(recording, folder / "mav0/imu0")
    if with_truth:
        write_truth(recording.truth(), folder / "mav0/state_groundtruth_estimate0/data.csv")
    return folder


def write_truth(truth: Trajectory, path: Path) -> None:
    """Write poses as EuRoC's ground-truth CSV."""
    wxyz = Rotation.from_matrix(truth.map_from_body[:, :3, :3]).as_quat()[:, [3, 0, 1, 2]]
    rows = map(_row, truth.stamps_ns, truth.map_from_body[:, :3, 3], wxyz)
    header = "#timestamp [ns],p_RS_R_x [m],p_RS_R_y [m],p_RS_R_z [m],q_RS_w,q_RS_x,q_RS_y,q_RS_z"
    _write_table(path, header, list(rows))


def write_scan(points: Array, path: Path) -> None:
    """Write points (N, 3) as binary PLY."""
    lines = ["ply", "format binary_little_endian 1.0", f"element vertex {len(points)}"]
    lines += [f"property double {axis}" for axis in "xyz"] + ["end_header\n"]
    path.write_bytes("\n".join(lines).encode() + points.astype("<f8").tobytes())


def _write_imu(recording: SimulatedRecording, sensor: Path) -> None:
    columns = [f"w_RS_S_{a} [rad s^-1]" for a in "xyz"] + [f"a_RS_S_{a} [m s^-2]" for a in "xyz"]
    rows = [_row(sample.stamp_ns, sample.gyro, sample.accel) for sample in recording.imu_samples()]
    _write_table(sensor / "data.csv", ",".join(["#timestamp [ns]", *columns]), rows)
    noise = recording.rig.imu_noise
    fields = {
        "sensor_type": "imu",
        "gyroscope_noise_density": noise.gyro_noise,
        "gyroscope_random_walk": noise.gyro_walk,
        "accelerometer_noise_density": noise.accel_noise,
        "accelerometer_random_walk": noise.accel_walk,
    }
    _write_sensor(sensor, np.eye(4), IMU_RATE_HZ, fields)


def _camera_fields(camera: Camera) -> dict[str, Any]:
    plain = camera.to_dict()
    return {
        "sensor_type": "camera",
        "resolution": [plain["width"], plain["height"]],
        "camera_model": "pinhole",
        "intrinsics": plain["intrinsics"],
        "distortion_model": _MODEL_NAMES.get(camera.model, camera.model),
        "distortion_coefficients": plain["distortion"],
    }


def _write_sensor(sensor: Path, mount: Pose, rate_hz: float, fields: dict[str, Any]) -> None:
    common = {"T_BS": {"cols": 4, "rows": 4, "data": mount.ravel().tolist()}, "rate_hz": rate_hz}
    text = yaml.safe_dump(fields | common, sort_keys=False, default_flow_style=None)
    (sensor / "sensor.yaml").write_text(text)


def _write_table(path: Path, header: str, rows: list[str]) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("\n".join([header, *rows, ""]))


def _row(stamp_ns: int, first: Array, second: Array) -> str:
    return ",".join([str(stamp_ns), *(f"{value:.9f}" for value in (*first, *second))])
