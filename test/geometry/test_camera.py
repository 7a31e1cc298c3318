import cv2
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gmmloc_ros.errors import InputError
from gmmloc_ros.geometry.camera import Camera

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=60)
# The largest size of each coefficient, at which no lens folds within its image.
REACH = [
    ("radtan", (0.15, 0.02, 0.003, 0.003)),
    ("radtan", (0.15, 0.02, 0.003, 0.003, 0.003)),
    ("rational", (0.1, 0.01, 0.003, 0.003, 0.002, 0.1, 0.01, 0.002)),
    ("equidistant", (0.05, 0.01, 0.003, 0.001)),
]


@st.composite
def cameras(draw):
    model, reach = draw(st.sampled_from(REACH))
    focal = draw(st.floats(350 if model == "equidistant" else 600, 900))
    centre = draw(st.floats(310, 330)), draw(st.floats(230, 250))
    distortion = tuple(draw(st.floats(-size, size)) for size in reach)
    return Camera(model, 640, 480, (focal, focal * 1.02, *centre), distortion)


def points_in_view(seed):
    random = np.random.default_rng(seed)
    rays = np.column_stack([random.uniform(-0.5, 0.5, (30, 2)), np.ones(30)])
    return np.vstack([rays * random.uniform(0.2, 30, (30, 1)), [0, 0, 2]])


@seeded
@given(cameras(), st.integers(0, 99))
def test_projection_agrees_with_opencv(camera, seed):
    points, (fx, fy, cx, cy) = points_in_view(seed), camera.intrinsics
    matrix = np.array([[fx, 0, cx], [0, fy, cy], [0, 0, 1]])
    project = cv2.fisheye.projectPoints if camera.model == "equidistant" else cv2.projectPoints
    pixels, _ = project(
        points[:, None], np.zeros(3), np.zeros(3), matrix, np.array(camera.distortion)
    )
    assert abs(camera.project(points) - pixels.reshape(-1, 2)).max() < 1e-8


@seeded
@given(cameras(), st.integers(0, 99))
def test_jacobians_agree_with_finite_differences(camera, seed):
    points = points_in_view(seed)
    _, jacobians = camera.project_with_jacobians(points)
    for axis, step in enumerate(1e-6 * np.eye(3)):
        slope = (camera.project(points + step) - camera.project(points - step)) / 2e-6
        assert np.allclose(jacobians[:, :, axis], slope, rtol=1e-5, atol=1e-4)


@seeded
@given(cameras())
def test_every_pixel_has_the_unit_ray_that_projects_back_to_it(camera):
    pixels = np.mgrid[0:639:9j, 0:479:9j].reshape(2, -1).T
    pixels = np.vstack([pixels, camera.intrinsics[2:]])
    rays = camera.unproject(pixels)
    assert np.allclose(np.linalg.norm(rays, axis=1), 1)
    assert abs(camera.project(rays) - pixels).max() < 1e-6


@seeded
@given(cameras())
def test_a_camera_survives_its_plain_form(camera):
    assert np.array_equal(Camera.from_dict(camera.to_dict()).lens, camera.lens)


WIDE = [
    Camera("double_sphere", 640, 480, (170, 171, 320, 240), (-0.2, 0.58)),
    Camera("eucm", 640, 480, (215, 216, 320, 240), (0.62, 1.05)),
    Camera("mei", 640, 480, (640, 641, 320, 240), (-0.05, 0.2, 4e-4, -2e-4, 1.7)),
]


def published_projection(camera, point):
    """As in Usenko et al., The Double Sphere Camera Model, and OpenCV's radtan for MEI."""
    (x, y, z), d = point, np.linalg.norm(point)
    if camera.model == "double_sphere":
        xi, alpha = camera.distortion
        below = alpha * np.linalg.norm([x, y, xi * d + z]) + (1 - alpha) * (xi * d + z)
    elif camera.model == "eucm":
        alpha, beta = camera.distortion
        below = alpha * np.sqrt(beta * (x * x + y * y) + z * z) + (1 - alpha) * z
    else:
        below = z + camera.distortion[4] * d
    distortion = camera.distortion[:4] if camera.model == "mei" else (0,) * 4
    flat = np.array([[x / below, y / below, 1]])
    pixel, _ = cv2.projectPoints(flat, np.zeros(3), np.zeros(3), np.eye(3), np.array(distortion))
    return pixel.ravel() * camera.intrinsics[:2] + camera.intrinsics[2:]


@pytest.mark.parametrize("camera", WIDE, ids=lambda camera: camera.model)
def test_the_unified_models_hold_beyond_a_right_angle(camera):
    points = np.vstack([points_in_view(0), [2, 1, -0.3], [-1, 3, 0]])
    pixels, jacobians = camera.project_with_jacobians(points)
    assert np.allclose(pixels, [published_projection(camera, point) for point in points])
    for axis, step in enumerate(1e-6 * np.eye(3)):
        slope = (camera.project(points + step) - camera.project(points - step)) / 2e-6
        assert np.allclose(jacobians[:, :, axis], slope, rtol=1e-5, atol=1e-4)
    assert np.allclose(camera.unproject(pixels), points / np.linalg.norm(points, axis=1)[:, None])
    assert np.isnan(camera.project(np.array([[0.1, 0, -1]]))).all()
    step_px = np.diff(camera.project(np.array([[0, 0, 1], [1e-4, 0, 1]])), axis=0)[0, 0]
    assert step_px * 1e4 == pytest.approx(camera.focal_px, rel=0.01)
    assert abs(camera.as_equidistant().project(points[:-2]) - pixels[:-2]).max() < 0.2


def test_a_fisheye_sees_beyond_a_right_angle():
    camera = Camera("equidistant", 512, 512, (140, 140, 256, 256), (0, 0, 0, 0))
    angle = np.radians(100)
    ray = np.array([[np.sin(angle), 0, np.cos(angle)]])
    assert np.allclose(camera.project(ray), [[256 + 140 * angle, 256]])
    assert np.allclose(camera.unproject(camera.project(ray)), ray)


def test_points_behind_or_beyond_the_fold_never_land_in_the_image():
    camera = Camera("radtan", 640, 480, (400, 400, 320, 240), (-0.3, 0, 0, 0))
    folded = [1.8, 0, 1]  # the polynomial puts it 20 pixels from the centre
    assert np.isnan(camera.project(np.array([folded, [0, 0, -1], [0, 0, 0], [np.nan] * 3]))).all()
    assert np.isnan(camera.unproject(np.array([[639.0, 240], [np.nan, 0]]))).all()


def test_the_image_ends_at_the_centres_of_its_outer_pixels():
    camera = Camera("radtan", 640, 480, (400, 400, 320, 240), (0, 0, 0, 0))
    pixels = np.array([[0, 0], [639, 479], [639.1, 5], [5, -0.1], [np.nan, 5], [3, 3]])
    assert camera.contains(pixels).tolist() == [True, True, False, False, False, True]
    assert camera.contains(pixels, margin_px=3).tolist() == [False] * 5 + [True]


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        (("omni", 640, 480, (1, 1, 0, 0), (0,) * 4), "'omni' is not supported"),
        (("rational", 640, 480, (1, 1, 0, 0), (0,) * 5), "takes 8"),
        (("radtan", 10**5, 480, (1, 1, 0, 0), (0,) * 4), "limit"),
        (("radtan", 640, 480, (0, 1, 0, 0), (0,) * 4), "fx, fy > 0"),
        (("radtan", 640, 480, (1, 1, 0, 0), (np.nan,) * 4), "finite"),
    ],
)
def test_an_impossible_camera_is_refused(fields, cause):
    with pytest.raises(InputError, match=cause):
        Camera(*fields)
