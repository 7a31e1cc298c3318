import json
from pathlib import Path

import numpy as np
import pytest
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st

from gmmloc_ros.errors import InputError
from gmmloc_ros.geometry.poses import exp_rotation, invert, make_pose
from gmmloc_ros.geometry.rig import ImuNoise
from gmmloc_ros.io.calibrations.cameras import camera_from_info
from gmmloc_ros.io.calibrations.rigs import load_calibration, read_calibration

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=20)
vectors = st.tuples(*[st.floats(-2, 2)] * 3).map(np.array)
poses = st.builds(make_pose, vectors.map(exp_rotation), vectors)
MOUNT = make_pose(exp_rotation(np.array([0.1, 0.2, 1.5])), np.array([0.1, 0.2, 0.3]))
K = [400, 0, 320, 0, 401, 240, 0, 0, 1]


def camera(**changes):
    return {
        "camera_model": "pinhole",
        "distortion_model": "radtan",
        "distortion_coeffs": [-0.2, 0.05, 0.0, 0.0],
        "intrinsics": [400, 401, 320, 240],
        "resolution": [640, 480],
        "T_imu_cam": MOUNT,
    } | changes


def imu(gyro_noise):
    names = ["accelerometer_noise_density", "gyroscope_random_walk", "accelerometer_random_walk"]
    return {"gyroscope_noise_density": gyro_noise} | dict(zip(names, [2, 3, 4], strict=True))


def write(path, data):
    path.write_text(yaml.safe_dump(json.loads(json.dumps(data, default=np.ndarray.tolist))))
    return path


@seeded
@given(poses, poses, poses, st.floats(-0.15, 0.15))
def test_every_way_to_write_the_extrinsics_gives_one_rig(
    tmp_path_factory, left, right, base, shift
):
    first = camera(T_imu_cam=None, T_cam_imu=invert(left).ravel(), timeshift_cam_imu=shift)
    second = camera(T_imu_cam=None, T_cn_cnm1=invert(right) @ left)
    inverse = {"cam0": first, "cam1": second, "T_base_imu": invert(base)}
    first, second = camera(T_imu_cam=left, timeshift_cam_imu=shift), camera(T_imu_cam=right[:3])
    for chain in inverse, {"cam0": first, "cam1": second, "T_imu_base": base}:
        rig = read_calibration(write(tmp_path_factory.getbasetemp() / "chain.yaml", chain))
        assert np.allclose([each.body_from_camera for each in rig.cameras], [left, right])
        assert np.allclose(rig.body_from_base, base)
        assert rig.time_shift_ns == round(shift * 1e9)


@pytest.mark.parametrize("inside", ["", "mav0", "mav0/cam0/sensor.yaml"])
def test_euroc_gives_body_from_sensor_and_the_imu_noise(euroc, inside):
    rig = read_calibration(euroc / inside)
    assert rig.cameras[0].body_from_camera[0].tolist() == [0, -1, 0, -0.02]
    assert rig.cameras[0].distortion == (-0.2, 0.05, 1e-4, -2e-5)
    assert rig.imu_noise == ImuNoise(1e-4, 3e-3, 2e-5, 4e-3)


def test_the_body_is_the_imu_even_where_euroc_has_another(euroc):
    before = read_calibration(euroc).cameras[0].body_from_camera
    write(euroc / "mav0/imu0/sensor.yaml", {"T_BS": {"data": MOUNT.ravel()}})
    assert np.allclose(MOUNT @ read_calibration(euroc).cameras[0].body_from_camera, before)


def test_the_imu_file_beside_a_camchain_is_used_unless_several_differ(tmp_path):
    chain = write(tmp_path / "camchain-imucam-run.yaml", {"cam0": camera()})
    assert read_calibration(chain).imu_noise == ImuNoise()
    write(tmp_path / "imu.yaml", imu(1))
    assert read_calibration(tmp_path).imu_noise == ImuNoise(1, 2, 3, 4)
    with pytest.raises(InputError, match="only an IMU"):
        read_calibration(write(tmp_path / "imu-old.yaml", imu(5)))
    with pytest.raises(InputError, match=r"IMU files beside .* differ"):
        read_calibration(chain)
    write(tmp_path / "imu-run.yaml", {"imu0": imu(6)})
    assert read_calibration(chain).imu_noise.gyro_noise == 6


def test_a_rig_can_be_saved_as_json(euroc, tmp_path):
    rig = read_calibration(euroc).to_dict()
    (tmp_path / "rig.json").write_text(json.dumps(rig))
    assert read_calibration(tmp_path / "rig.json").to_dict() == rig


@pytest.mark.parametrize(
    ("name", "count", "model", "kept"),
    [
        ("plumb_bob", 5, "radtan", 5),
        ("rational_polynomial", 8, "rational", 8),
        ("equidistant", 4, "equidistant", 4),
    ],
)
def test_camera_info_may_pad_its_coefficients_with_zeros(name, count, model, kept):
    found = camera_from_info(640, 480, K, [0.01] * count + [0] * 6, name, MOUNT)
    assert (found.model, found.distortion) == (model, (0.01,) * kept)
    assert found.intrinsics == (400, 401, 320, 240)
    with pytest.raises(InputError, match="distortion coefficients, not 14"):
        camera_from_info(640, 480, K, [0.01] * 14, name, MOUNT)


def test_an_uncalibrated_camera_info_is_refused():
    with pytest.raises(InputError, match="not calibrated"):
        camera_from_info(640, 480, [0] * 9, [], "", MOUNT)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"camera_model": "cylinder"}, "camera model 'cylinder' is not supported"),
        ({"camera_model": "ds", "intrinsics": [0, 0.5, 9, 9, 9, 9]}, "no further distortion"),
        ({"distortion_model": "fov"}, "distortion model 'fov' is not supported"),
        ({"T_imu_cam": MOUNT.T}, "transposed"),
        ({"T_imu_cam": np.diag([1, 1, -1, 1])}, "not a rigid transform"),
        ({"T_cam_imu": MOUNT}, "not the inverse"),
        ({"intrinsics": [400, 320, 240]}, "'intrinsics' must have 4 numbers, not 3"),
        ({"resolution": None}, "'resolution' is missing"),
        ({"resolution": [10**6, 10**6]}, "limit"),
        ({"timeshift_cam_imu": 25}, "must be in seconds"),
    ],
)
def test_a_refusal_names_the_camera_and_the_cause(tmp_path, changes, cause):
    with pytest.raises(InputError, match=f"chain.yaml, cam0: .*{cause}"):
        read_calibration(write(tmp_path / "chain.yaml", {"cam0": camera(**changes)}))


@settings(seeded, max_examples=150)
@given(
    st.sampled_from([*camera(), "T_cam_imu", "timeshift_cam_imu", "rostopic"]),
    st.recursive(
        st.none() | st.floats() | st.integers() | st.text("a1", max_size=2),
        lambda inner: st.lists(inner, max_size=4) | st.fixed_dictionaries({"data": inner}),
        max_leaves=5,
    ),
)
def test_any_value_gives_a_finite_rig_or_a_refusal(tmp_path_factory, name, value):
    path = write(tmp_path_factory.getbasetemp() / "chain.yaml", {"cam0": camera(**{name: value})})
    try:
        (found,) = load_calibration(path).rig.cameras
        assert np.isfinite([*found.intrinsics, *found.body_from_camera.ravel()]).all()
    except InputError as error:
        assert "cam0" in str(error)


def test_eurocs_own_files_and_their_kalibr_form_agree(shared):
    own = read_calibration(shared / "data/euroc/rig")
    kalibr = read_calibration(shared / "data/formats/kalibr/euroc_mav/kalibr_imucam_chain.yaml")
    assert own.imu_noise == kalibr.imu_noise != ImuNoise()
    assert [each.to_dict() for each in own.cameras] == [each.to_dict() for each in kalibr.cameras]


def test_kalibrs_two_statements_of_the_baseline_agree(shared):
    path = shared / "data/formats/kalibr/visensor/camchain-imucam.yaml"
    left, right = (each.body_from_camera for each in read_calibration(path).cameras)
    assert np.allclose(invert(right) @ left, yaml.safe_load(path.read_text())["cam1"]["T_cn_cnm1"])


def test_the_rig_in_the_manual_is_read(tmp_path):
    manual = (Path(__file__).parents[3] / "docs/inputs.md").read_text(encoding="utf-8")
    (tmp_path / "rig.yaml").write_text(manual.split("```yaml")[1].split("```")[0])
    rig = read_calibration(tmp_path / "rig.yaml")
    assert (rig.time_shift_ns, rig.imu_noise.gyro_noise) == (2_000_000, 1.7e-4)
    assert rig.body_from_base[:3, 2].tolist() == [1, 0, 0]
