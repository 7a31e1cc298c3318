import shutil
from dataclasses import replace

import cv2
import numpy as np
import pytest

from gmmloc_ros.errors import InputError, OutputError
from gmmloc_ros.geometry.camera import Camera
from gmmloc_ros.geometry.poses import invert, transform
from gmmloc_ros.io.colmap.cameras import camera_from_colmap, camera_to_colmap
from gmmloc_ros.io.colmap.export import write_colmap, write_ply
from gmmloc_ros.io.scans.clouds import read_scan
from gmmloc_ros.mapping.colmap.posed_frames import read_colmap
from gmmloc_ros.maps.storage import load_map

pycolmap = pytest.importorskip("pycolmap", reason="it has no wheel for Linux on aarch64")

POINTS = np.random.default_rng(0).uniform([-0.6, -0.4, 1], [0.6, 0.4, 2], (50, 3))


@pytest.fixture(scope="module")
def structure(simulated_map):
    return load_map(simulated_map).structure


@pytest.fixture(scope="module")
def exported(structure, tmp_path_factory):
    folder = tmp_path_factory.mktemp("exported") / "modèle 1"
    write_colmap(structure, folder)
    return folder


def camera_poses(frames):
    return {
        name: frame.map_from_body @ camera.body_from_camera
        for frame in frames
        for name, camera in zip(frame.names, frame.cameras, strict=True)
    }


def assert_same_poses(frames, structure):
    poses = camera_poses(frames)
    assert len(poses) == len(structure.keyframe_names)
    found = [poses[name] for name in structure.keyframe_names]
    np.testing.assert_allclose(found, structure.keyframe_poses, atol=1e-6)


def touch_images(model, folder):
    for image in model.images.values():
        (folder / image.name).parent.mkdir(parents=True, exist_ok=True)
        (folder / image.name).touch()


@pytest.mark.parametrize(
    "model",
    "SIMPLE_PINHOLE PINHOLE SIMPLE_RADIAL RADIAL OPENCV FULL_OPENCV SIMPLE_FISHEYE FISHEYE "  # noqa: SIM905
    "SIMPLE_RADIAL_FISHEYE RADIAL_FISHEYE OPENCV_FISHEYE".split(),
)
def test_an_imported_camera_projects_half_a_pixel_before_colmap(model):
    theirs = pycolmap.Camera.create_from_model_name(1, model, 400.0, 640, 480)
    values = np.array(theirs.params)
    theirs.params = values * np.linspace(1, 1.1, len(values)) + np.linspace(0.01, 0.03, len(values))
    ours = camera_from_colmap(theirs, np.eye(4))
    np.testing.assert_allclose(ours.project(POINTS) + 0.5, theirs.img_from_cam(POINTS), atol=1e-6)


@pytest.mark.parametrize(
    ("model", "count"), [("radtan", 4), ("radtan", 5), ("rational", 8), ("equidistant", 4)]
)
def test_an_exported_camera_projects_half_a_pixel_after_ours(model, count):
    ours = Camera(model, 640, 480, (400, 410, 321, 238), tuple(np.linspace(-0.02, 0.03, count)))
    pixels = camera_to_colmap(ours, 1).img_from_cam(POINTS)
    np.testing.assert_allclose(ours.project(POINTS) + 0.5, pixels, atol=1e-6)


def test_another_camera_model_is_refused_by_name():
    with pytest.raises(InputError, match="FOV is not supported"):
        camera_from_colmap(pycolmap.Camera.create_from_model_name(1, "FOV", 9.0, 9, 9), np.eye(4))


def test_colmap_finds_the_same_reprojection_errors_in_an_export(structure, exported):
    model = pycolmap.Reconstruction(exported)
    assert model.num_points3D() == len(structure.landmark_points)
    assert model.compute_num_observations() == len(structure.observation_landmarks)
    assert model.compute_mean_reprojection_error() < 0.35  # half a pixel off would give 0.7


@pytest.mark.parametrize("form", ["binary", "text", "text from Windows"])
def test_an_export_comes_back_as_the_same_stereo_frames(
    form, structure, exported, simulated, tmp_path
):
    if form != "binary":
        pycolmap.Reconstruction(exported).write_text(tmp_path)
    if form == "text from Windows":
        for path in tmp_path.iterdir():
            path.write_text(path.read_text(), encoding="utf-16", newline="\r\n")
    frames = read_colmap(exported if form == "binary" else tmp_path, simulated.mapping)
    assert_same_poses(frames, structure)
    assert [frame.stamp_ns for frame in frames] == np.unique(structure.keyframe_stamps_ns).tolist()
    assert len({camera for frame in frames for camera in frame.cameras}) == 2
    stereo = next(frame for frame in frames if len(frame.names) == 2)
    right = cv2.imread(str(simulated.mapping / stereo.names[1]), cv2.IMREAD_GRAYSCALE)
    np.testing.assert_array_equal(stereo.decode().images[1], right)


def test_keyframes_that_are_not_rigid_are_exported_one_by_one(structure, simulated, tmp_path):
    poses = structure.keyframe_poses.copy()
    poses[:, 0, 3] += np.linspace(0, 0.1, len(poses)) ** 0.5
    bent = replace(structure, keyframe_poses=poses)
    write_colmap(bent, tmp_path)
    assert_same_poses(read_colmap(tmp_path, simulated.mapping), bent)


def test_a_ply_holds_every_landmark_exactly(structure, tmp_path):
    far = replace(structure, landmark_points=structure.landmark_points + 5e6)
    write_ply(far, tmp_path / "landmarks.ply")
    np.testing.assert_array_equal(read_scan(tmp_path / "landmarks.ply"), far.landmark_points)
    with pytest.raises(OutputError, match="cannot write"):
        write_ply(far, tmp_path / "absent/landmarks.ply")


@pytest.mark.parametrize("name", ["cameras", "images", "points3D", "rigs", "frames"])
def test_a_cut_off_binary_file_is_refused_by_name(name, exported, simulated, tmp_path):
    path = shutil.copytree(exported, tmp_path / "sparse/0") / f"{name}.bin"
    whole = path.read_bytes()
    for length in (0, 9, len(whole) // 2, len(whole) - 1):
        path.write_bytes(whole[:length])
        with pytest.raises(InputError, match=f"{name}.bin is cut off"):
            read_colmap(tmp_path, simulated.mapping)


def test_missing_images_are_named(structure, exported, tmp_path, caplog):
    with pytest.raises(InputError, match="holds no COLMAP model"):
        read_colmap(tmp_path, tmp_path)
    with pytest.raises(InputError, match="none of the model's"):
        read_colmap(exported, tmp_path)
    touch_images(pycolmap.Reconstruction(exported), tmp_path)
    (tmp_path / structure.keyframe_names[0]).unlink()
    frames = read_colmap(exported, tmp_path)
    assert len(camera_poses(frames)) == len(structure.keyframe_names) - 1
    assert structure.keyframe_names[0] in caplog.text
    assert frames[-1].decode() is None


@pytest.mark.parametrize("sample", ["binary", "binary_with_rigs", "text"])
def test_public_models_reproject_onto_their_own_keypoints(sample, shared, tmp_path):
    folder = shared / "data/formats/colmap" / sample
    model = pycolmap.Reconstruction(folder)
    touch_images(model, tmp_path)
    frames = read_colmap(folder, tmp_path)
    assert len(frames) == model.num_reg_frames()
    errors = []
    for frame in frames:
        for seen in model.find_image_with_name(frame.names[0]).get_observation_points2D():
            point = transform(invert(frame.map_from_body), model.point3D(seen.point3D_id).xyz)
            errors.append(frame.cameras[0].project([point])[0] + 0.5 - seen.xy)
    assert np.linalg.norm(errors, axis=1).mean() < 1
    assert abs(np.mean(errors, axis=0)).max() < 0.05
