"""Simulated data on disk: EuRoC folders, ground truth and a PLY scan."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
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
from gmmloc_ros.simulation.recording import SimulatedRecording
from gmmloc_ros.simulation.room import Room, make_room
from gmmloc_ros.simulation.sensors import make_rig

TRUTH_FILE = "mav0/state_groundtruth_estimate0/data.csv"
_MODEL_NAMES = {"radtan": "radial-tangential", "rational": "rational_polynomial"}


@dataclass(frozen=True)
class Dataset:
    """A stereo `mapping` flight with its poses, a mono `query` flight, its `truth` and a `scan`."""

    mapping: Path
    query: Path
    truth: Path
    scan: Path

    @classmethod
    def within(cls, folder: Path) -> "Dataset":
        return cls(folder / "mapping", folder / "query", folder / "truth.csv", folder / "scan.ply")


def mapping_recording(room: Room) -> SimulatedRecording:
    """Twice round the room in 48 stereo pairs."""
    rig = make_rig(stereo=True)
    return SimulatedRecording(room, MAPPING_FLIGHT, rig, MAPPING_FLIGHT.period_s, 3.0, seed=1)


def partial_mapping(room: Room, share: float) -> list[SimulatedRecording]:
    """The mapping flight, but only the first share of each of its turns."""
    turn_s = MAPPING_FLIGHT.period_s / abs(MAPPING_FLIGHT.turns)
    part = replace(mapping_recording(room), duration_s=share * turn_s)
    return [replace(part, start_s=turn * turn_s) for turn in range(abs(MAPPING_FLIGHT.turns))]


def write_dataset(
    folder: Path,
    query_s: float = 6.0,
    mapped_share: float = 1.0,
    box_moved: bool = False,
    progress: Progress = silent,
) -> Dataset:
    """Simulate a room, its scan, and two different flights through it."""
    paths = Dataset.within(folder)
    room = make_room()
    mapping = mapping_recording(room) if mapped_share == 1 else partial_mapping(room, mapped_share)
    query = SimulatedRecording(room.with_box_moved() if box_moved else room, duration_s=query_s)
    write_euroc(mapping, paths.mapping, with_truth=True, progress=progress)
    write_euroc(query, paths.query, progress=progress)
    write_truth(query.truth(), paths.truth)
    write_scan(room.scan(), paths.scan)
    return paths


def write_euroc(
    recording: SimulatedRecording | Sequence[SimulatedRecording],
    folder: Path,
    with_truth: bool = False,
    progress: Progress = silent,
) -> Path:
    """Write a EuRoC folder, of one recording or of several by one rig that follow each other.

    Later laps of a flight list the first lap's images again. The format has no time shift, so a
    rig that has one needs another calibration file.
    """
    parts = [recording] if isinstance(recording, SimulatedRecording) else recording
    rig, rate_hz = parts[0].rig, parts[0].rate_hz
    index, frames = [], []
    for part in parts:
        stamps = part.stamps_ns.tolist()
        lap = stamps[: round(part.flight.period_s * part.rate_hz)]
        index += [f"{stamp},{lap[i % len(lap)]}.png" for i, stamp in enumerate(stamps)]
        frames += [(part, stamp) for stamp in lap]
    sensors = [folder / f"mav0/cam{i}" for i in range(len(rig.cameras))]
    for sensor, camera in zip(sensors, rig.cameras, strict=True):
        (sensor / "data").mkdir(parents=True, exist_ok=True)
        _write_table(sensor / "data.csv", "#timestamp [ns],filename", index)
        _write_sensor(sensor, camera.body_from_camera, rate_hz, _camera_fields(camera))
    for done, (part, stamp) in enumerate(frames, 1):
        for sensor, image in zip(sensors, part.frame(stamp).images, strict=True):
            (sensor / f"data/{stamp}.png").write_bytes(cv2.imencode(".png", image)[1].tobytes())
        progress(f"Rendering {folder.name}", done, len(frames))
    if parts[0].has_imu:
        _write_imu(parts, folder / "mav0/imu0")
    if with_truth:
        truths = [part.truth() for part in parts]
        stamps_ns = np.concatenate([truth.stamps_ns for truth in truths])
        poses = np.concatenate([truth.map_from_body for truth in truths])
        write_truth(Trajectory(stamps_ns, poses), folder / TRUTH_FILE)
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


def _write_imu(parts: Sequence[SimulatedRecording], sensor: Path) -> None:
    columns = [f"w_RS_S_{a} [rad s^-1]" for a in "xyz"] + [f"a_RS_S_{a} [m s^-2]" for a in "xyz"]
    rows = [_row(s.stamp_ns, s.gyro, s.accel) for part in parts for s in part.imu_samples()]
    _write_table(sensor / "data.csv", ",".join(["#timestamp [ns]", *columns]), rows)
    noise = parts[0].rig.imu_noise
    fields = {
        "sensor_type": "imu",
        "gyroscope_noise_density": noise.gyro_noise,
        "gyroscope_random_walk": noise.gyro_walk,
        "accelerometer_noise_density": noise.accel_noise,
        "accelerometer_random_walk": noise.accel_walk,
    }
    _write_sensor(sensor, np.eye(4), parts[0].imu_rate_hz, fields)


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
