"""One rig, as each tool writes it."""

import json
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from gmmloc_ros.errors import InputError
from gmmloc_ros.geometry.poses import exp_rotation, invert, make_pose
from gmmloc_ros.geometry.rig import ImuNoise
from gmmloc_ros.io.calibrations.rigs import load_calibration

LEFT = make_pose(exp_rotation(np.array([1.2, -1.1, 1.3])), np.array([0.05, 0.04, -0.01]))
RIGHT = LEFT @ make_pose(np.eye(3), np.array([0.08, 0, 0]))
LENS, D = (300.5, 301.5, 420.0, 238.0), (-0.1, 0.02, 0.001, -0.002)
K = [LENS[0], 0, LENS[2], 0, LENS[1], LENS[3], 0, 0, 1]
NOISE = ImuNoise(1e-3, 2e-2, 3e-5, 4e-4)
CV, SIZE = "%YAML:1.0\n", "image_width: 848\nimage_height: 480\n"
IMU = (
    "gyroscope_noise_density: 1e-3\naccelerometer_noise_density: 2e-2\n"
    "gyroscope_random_walk: 3e-5\naccelerometer_random_walk: 4e-4\n"
)


def matrix(name, values):
    return f"{name}: !!opencv-matrix\n  dt: d\n  data:{np.ravel(values).tolist()}\n"


def keys(prefix, names, values):
    return "".join(f"{prefix}{n}: {v}\n" for n, v in zip(names.split(), values, strict=True))


def camodocal(kind, projection, distortion=""):
    text = f"{CV}model_type: {kind}\n{SIZE}projection_parameters:\n{projection}"
    return text + (distortion and f"distortion_parameters:\n{distortion}")


def orb_slam(kind, cameras, coefficients, noise="IMU.NoiseGyro IMU.NoiseAcc IMU.GyroWalk"):
    lenses = "".join(keys(name, f"fx fy cx cy {coefficients}", LENS + D) for name in cameras)
    noise = keys("", f"{noise} IMU.AccWalk", vars(NOISE).values())
    return f'{CV}Camera.type: "{kind}"\nCamera.width: 848\nCamera.height: 480\n{lenses}{noise}'


def basalt(kind, **shape):
    def pose(mount):
        values = [*mount[:3, 3], *Rotation.from_matrix(mount[:3, :3]).as_quat()]
        return dict(zip(["px", "py", "pz", "qx", "qy", "qz", "qw"], values, strict=True))

    lens = dict(zip(["fx", "fy", "cx", "cy"], LENS, strict=True)) | shape
    fields = {
        "T_imu_cam": [pose(LEFT), pose(RIGHT)],
        "intrinsics": [{"camera_type": kind, "intrinsics": lens}] * 2,
        "resolution": [[848, 480]] * 2,
        "cam_time_offset_ns": -3_000_000,
    }
    names = "gyro_noise_std", "accel_noise_std", "gyro_bias_std", "accel_bias_std"
    fields |= {name: [value] * 3 for name, value in zip(names, vars(NOISE).values(), strict=True)}
    return {"calibration.json": json.dumps({"value0": fields}, indent=1)}


def kimera(mount):
    return (
        f"{CV}camera_id: a\n{matrix('T_BS', RIGHT @ mount)}resolution: [848, 480]\n"
        f"intrinsics: {list(LENS)}\ndistortion_model: equidistant\n"
        f"distortion_coefficients: {list(D)}\n"
    )


PINHOLE = keys("  ", "fx fy cx cy", LENS), keys("  ", "k1 k2 p1 p2", D)
VINS = (
    f"{CV}imu: 1\nnum_of_cam: 2\ncam0_calib: l.yaml\ncam1_calib: l.yaml\ntd: -0.003\nacc_n: 0.1\n"
    f"{matrix('body_T_cam0', LEFT)}{matrix('body_T_cam1', RIGHT)}"
)
VINS_FILES = {"stereo_imu_config.yaml": VINS, "imu.yaml": IMU}
STEREO = invert(LEFT) @ RIGHT
RIGS = {
    "VINS pinhole": (VINS_FILES | {"l.yaml": camodocal("PINHOLE", *PINHOLE)}, "radtan", D),
    "VINS fisheye": (
        VINS_FILES
        | {"l.yaml": camodocal("KANNALA_BRANDT", keys("  ", "mu mv u0 v0 k2 k3 k4 k5", LENS + D))},
        "equidistant",
        D,
    ),
    "VINS MEI": (
        VINS_FILES
        | {
            "l.yaml": camodocal("MEI", keys("  ", "gamma1 gamma2 u0 v0", LENS), PINHOLE[1])
            + "mirror_parameters:\n  xi: 0.9\n"
        },
        "mei",
        (*D, 0.9),
    ),
    "ORB-SLAM3": (
        {
            "a.yaml": orb_slam("PinHole", ["Camera1.", "Camera2."], "k1 k2 p1 p2")
            + matrix("IMU.T_b_c1", LEFT)
            + matrix("Stereo.T_c1_c2", STEREO)
        },
        "radtan",
        D,
    ),
    "early ORB-SLAM3": (
        {
            "a.yaml": orb_slam("KannalaBrandt8", ["Camera.", "Camera2."], "k1 k2 k3 k4")
            + matrix("Tbc", LEFT)
            + matrix("Tlr", STEREO[:3])
        },
        "equidistant",
        D,
    ),
    "rectified ORB-SLAM3": (
        {
            "a.yaml": orb_slam("Rectified", ["Camera1."], "a b c d")
            + matrix("IMU.T_b_c1", LEFT)
            + "Stereo.b: 0.08\n"
        },
        "radtan",
        (0, 0, 0, 0),
    ),
    "Basalt ds": (basalt("ds", xi=-0.2, alpha=0.55), "double_sphere", (-0.2, 0.55)),
    "Basalt ucm": (basalt("ucm", alpha=0.6), "eucm", (0.6, 1)),
    "Kimera": (
        {
            "LeftCameraParams.yaml": kimera(LEFT),
            "RightCameraParams.yaml": kimera(RIGHT),
            "ImuParams.yaml": f"{CV}{matrix('T_BS', RIGHT)}{IMU}imu_time_shift: -0.003\n",
        },
        "equidistant",
        D,
    ),
}
ECHO = (
    "header: \n  seq: 1\n  stamp:\n    secs: 1\nheight: 480\nwidth: 848\n"
    f'distortion_model: "equidistant"\nD: {list(D)}\nK: {K}\nroi:\n  width: 0\n---\n'
)
CAMERAS = {
    "ROS 1 echo": {"info.yaml": "WARNING: no messages received\n" + ECHO * 2000},
    "OpenCV": {"c.yml": f"{CV}{SIZE}fisheye_model: 1\n{matrix('K', K)}{matrix('D', D)}"},
    "OpenCV XML": {
        "c.xml": '<?xml version="1.0"?>\n<opencv_storage><image_width>848</image_width>'
        "<image_height>480</image_height><fisheye_model>1</fisheye_model>"
        f"<camera_matrix><rows>3</rows><data>\n {' '.join(map(str, K))}</data></camera_matrix>"
        f"<distortion_coefficients><data>{' '.join(map(str, D))}</data></distortion_coefficients>"
        "</opencv_storage>"
    },
}


def write(folder, files):
    for name, text in files.items():
        (folder / name).write_text(text)
    return folder / next(iter(files))


@pytest.mark.parametrize("name", RIGS)
def test_each_form_gives_the_rig(tmp_path, name):
    files, model, distortion = RIGS[name]
    found = load_calibration(write(tmp_path, files))
    assert found.locates_imu and found.rig.imu_noise == NOISE
    assert found.rig.time_shift_ns == (0 if "ORB" in name else -3_000_000)
    for camera, mount in zip(found.rig.cameras, [LEFT, RIGHT], strict=True):
        assert (camera.model, camera.width, camera.height) == (model, 848, 480)
        assert (camera.intrinsics, camera.distortion) == (LENS, distortion)
        assert np.allclose(camera.body_from_camera, mount)


@pytest.mark.parametrize("name", CAMERAS)
def test_a_camera_file_keeps_its_fisheye_and_takes_the_imu_beside_it(tmp_path, name):
    found = load_calibration(write(tmp_path, CAMERAS[name] | {"IMU_params.yaml": IMU}))
    (camera,) = found.rig.cameras
    assert (camera.model, camera.intrinsics, camera.distortion) == ("equidistant", LENS, D)
    assert not found.locates_imu and found.rig.imu_noise == NOISE


def test_vins_mono_has_a_shutter_and_may_not_know_its_mount(tmp_path):
    text = camodocal("PINHOLE", *PINHOLE) + "rolling_shutter: 1\nrolling_shutter_tr: 0.03\n"
    text += matrix("extrinsicRotation", LEFT[:3, :3]) + matrix("extrinsicTranslation", LEFT[:3, 3])
    rig = load_calibration(write(tmp_path, {"a.yaml": text})).rig
    assert rig.readout_s == 0.03 and np.allclose(rig.cameras[0].body_from_camera, LEFT)
    unknown = write(tmp_path, {"a.yaml": text + "estimate_extrinsic: 2\n"})
    assert not load_calibration(unknown).locates_imu


@pytest.mark.parametrize(("rate", "divisor"), [("", 1), ("update_rate: 400\n", 20)])
def test_imu_utils_gives_densities_once_it_states_its_rate(tmp_path, caplog, rate, divisor):
    sections = (
        f"{name.title()}:\n avg-axis:\n  {name}_n: 0.02\n  {name}_w: 1e-4\n"
        for name in ("gyr", "acc")
    )
    path = write(tmp_path, CAMERAS["OpenCV"] | {"a_imu_param.yaml": CV + rate + "".join(sections)})
    assert load_calibration(path).rig.imu_noise == ImuNoise(*[0.02 / divisor] * 2, 1e-4, 1e-4)
    assert ("states no rate" in caplog.text) == (not rate)


def test_an_imu_file_that_is_not_understood_is_named(tmp_path, caplog):
    load_calibration(write(tmp_path, CAMERAS["OpenCV"] | {"imu.yaml": "sigma_g: 0.1"}))
    assert "imu.yaml is skipped" in caplog.text


def test_a_pair_of_camera_info_files_serves_raw_and_rectified_topics(tmp_path):
    def info(x_m):
        projection = matrix(
            "projection_matrix", [280, 0, 400, -280 * x_m, 0, 280, 240, 0, 0, 0, 1, 0]
        )
        lens = matrix("camera_matrix", K) + matrix("D", D)
        return f"{CV}{SIZE}distortion_model: plumb_bob\n{lens}{projection}"

    write(tmp_path, {"left.yaml": info(0), "right.yaml": info(0.08)})
    found = load_calibration(tmp_path).located(LEFT, np.eye(4))
    raw, rectified = found.for_topics({0: "/l/image_raw", 1: "/r/image_rect"}).rig.cameras
    assert (raw.intrinsics, raw.distortion) == (LENS, D)
    assert (rectified.intrinsics, any(rectified.distortion)) == ((280, 280, 400, 240), False)
    assert np.allclose(rectified.body_from_camera, RIGHT)


@settings(derandomize=True, database=None, deadline=None, max_examples=150)
@given(
    st.sampled_from([*(each[0] for each in RIGS.values()), *list(CAMERAS.values())[1:]]),
    st.integers(0, 9999),
)
def test_a_damaged_file_gives_a_finite_rig_or_a_refusal(tmp_path_factory, damage, files, seed):
    path = write(tmp_path_factory.mktemp("rig"), files)
    path.write_bytes(damage(path.read_bytes(), seed))
    with suppress(InputError):
        json.dumps(load_calibration(path).rig.to_dict(), allow_nan=False)
