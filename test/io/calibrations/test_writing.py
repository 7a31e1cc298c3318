import numpy as np
import pytest

from gmmloc_ros.geometry.camera import Camera
from gmmloc_ros.geometry.poses import exp_rotation, make_pose
from gmmloc_ros.geometry.rig import ImuNoise, Rig
from gmmloc_ros.io.calibrations.rigs import load_calibration
from gmmloc_ros.io.calibrations.writing import write_calibration

LENSES = [
    ("radtan", (-0.2, 0.05, 1e-5, -2e-4)),
    ("radtan", (-0.2, 0.05, 1e-5, -2e-4, 0.0)),
    ("rational", (0.1, 0.01, 0.003, 0.003, 0.002, 0.1, 0.01, 0.002)),
    ("equidistant", (0.05, 0.01, 0.003, 0.001)),
    ("double_sphere", (-0.2, 0.58)),
    ("eucm", (0.62, 1.05)),
    ("mei", (-0.05, 0.2, 4e-4, -2e-4, 1.7)),
]


@pytest.mark.parametrize("locates_imu", [True, False])
@pytest.mark.parametrize(("model", "distortion"), LENSES)
def test_a_written_rig_reads_back(tmp_path, model, distortion, locates_imu):
    steps = np.random.default_rng(0).normal(size=(3, 2, 3))
    left, right, base = (make_pose(exp_rotation(rotation), shift) for rotation, shift in steps)
    cameras = tuple(
        Camera(model, 640, 400, (np.float64(410.123456789), 411.2, 318.4, 201.7), distortion, mount)
        for mount in (left if locates_imu else np.eye(4), right)
    )
    rig = Rig(cameras, ImuNoise(1e-4, 3e-3, 2e-5, 4e-3), -25_000_001, base, 0.0253)
    path = tmp_path / "calibration.yaml"
    write_calibration(path, rig, "fx: +1.5%\n\nmount: 1.2°", locates_imu)
    assert path.read_text(encoding="utf-8").startswith("# fx: +1.5%\n#\n# mount: 1.2°\ncam0:")
    found = load_calibration(path)
    assert found.locates_imu == locates_imu
    for read, written in zip(found.rig.cameras, cameras, strict=True):
        assert (read.model, read.distortion) == (model, distortion)
        assert np.array_equal(read.lens, written.lens)
        assert np.allclose(read.body_from_camera, written.body_from_camera, atol=1e-12)
    assert found.rig.to_dict() | {"cameras": 0} == rig.to_dict() | {"cameras": 0}
    assert Rig.from_dict(rig.to_dict()).readout_s == 0.0253
