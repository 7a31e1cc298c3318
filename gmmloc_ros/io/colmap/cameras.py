"""Our cameras and poses as COLMAP's, whose first pixel's centre is (0.5, 0.5) and not (0, 0)."""

from typing import Any

import numpy as np

from gmmloc_ros.arrays import Pose
from gmmloc_ros.errors import InputError
from gmmloc_ros.geometry.camera import UNIFIED_MODELS, Camera

PIXEL_SHIFT = 0.5

_MODELS = {
    "SIMPLE_PINHOLE": ("radtan", 1),
    "PINHOLE": ("radtan", 2),
    "SIMPLE_RADIAL": ("radtan", 1),
    "RADIAL": ("radtan", 1),
    "OPENCV": ("radtan", 2),
    "FULL_OPENCV": ("rational", 2),
    "SIMPLE_FISHEYE": ("equidistant", 1),
    "FISHEYE": ("equidistant", 2),
    "SIMPLE_RADIAL_FISHEYE": ("equidistant", 1),
    "RADIAL_FISHEYE": ("equidistant", 1),
    "OPENCV_FISHEYE": ("equidistant", 2),
}
"""Our model for each of COLMAP's, and how many focal lengths come before cx, cy and distortion."""


def camera_from_colmap(camera: Any, body_from_camera: Pose) -> Camera:
    if camera.model.name not in _MODELS:
        raise InputError(
            f"COLMAP camera model {camera.model.name} is not supported; undistort the images with "
            f"`colmap image_undistorter`, or use one of {', '.join(_MODELS)}"
        )
    model, focals = _MODELS[camera.model.name]
    values = [float(value) for value in camera.params]
    cx, cy, *distortion = values[focals:]
    intrinsics = (values[0], values[focals - 1], cx - PIXEL_SHIFT, cy - PIXEL_SHIFT)
    distortion += [0.0] * (4 - len(distortion))
    size = camera.width, camera.height
    return Camera(model, *size, intrinsics, tuple(distortion), body_from_camera)


def camera_to_colmap(camera: Camera, camera_id: int) -> Any:
    import pycolmap

    if camera.model in UNIFIED_MODELS:
        camera = camera.as_equidistant()
    distortion = list(camera.distortion)
    if camera.model == "equidistant":
        model = "OPENCV_FISHEYE"
    elif len(distortion) == 4:
        model = "OPENCV"
    else:
        model = "FULL_OPENCV"
        distortion = distortion + [0.0] * (8 - len(distortion))
    fx, fy, cx, cy = camera.intrinsics
    return pycolmap.Camera(
        camera_id=camera_id,
        model=model,
        width=camera.width,
        height=camera.height,
        params=[fx, fy, cx + PIXEL_SHIFT, cy + PIXEL_SHIFT, *distortion],
        has_prior_focal_length=True,
    )


def pose_from_colmap(a_from_b: Any) -> Pose:
    return np.vstack([a_from_b.matrix(), [0.0, 0.0, 0.0, 1.0]])


def pose_to_colmap(a_from_b: Pose) -> Any:
    import pycolmap

    return pycolmap.Rigid3d(np.array(a_from_b[:3], float))


def make_rig(rig_id: int, reference_id: int, sensors_from_rig: dict[int, Pose]) -> Any:
    """A rig in the frame of one camera, with others by their ids."""
    import pycolmap

    rig = pycolmap.Rig(rig_id=rig_id)
    rig.add_ref_sensor(pycolmap.sensor_t(pycolmap.SensorType.CAMERA, reference_id))
    for camera_id, sensor_from_rig in sensors_from_rig.items():
        sensor = pycolmap.sensor_t(pycolmap.SensorType.CAMERA, camera_id)
        rig.add_sensor(sensor, pose_to_colmap(sensor_from_rig))
    return rig


def make_frame(frame_id: int, rig_id: int, images: list[Any]) -> Any:
    """A frame of these images, which are told its id."""
    import pycolmap

    frame = pycolmap.Frame(frame_id=frame_id, rig_id=rig_id)
    for image in images:
        frame.add_data_id(image.data_id)
        image.frame_id = frame_id
    return frame
