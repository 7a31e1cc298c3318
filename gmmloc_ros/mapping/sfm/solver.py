"""Camera poses from verified matches, by COLMAP's global mapper with the calibration held fixed."""

import contextlib
from dataclasses import dataclass
from typing import Any

import numpy as np

from gmmloc_ros.arrays import Pose
from gmmloc_ros.errors import MapError
from gmmloc_ros.geometry.camera import Camera
from gmmloc_ros.geometry.poses import invert
from gmmloc_ros.io.colmap.cameras import (
    PIXEL_SHIFT,
    camera_to_colmap,
    make_frame,
    make_rig,
    pose_from_colmap,
)
from gmmloc_ros.io.colmap.files import quiet_colmap
from gmmloc_ros.mapping.sfm.keyframes import SfmFrame
from gmmloc_ros.mapping.sfm.pairs import Pair

_TRACKS_PER_IMAGE = 100  # enough for poses; the landmarks are made anew from them
_LEAST_OBSERVATIONS = 15


@dataclass(frozen=True)
class Model:
    """The first camera's pose in each keyframe that was placed, and the scene's median `depth`."""

    model_from_camera: dict[int, Pose]
    depth: float


def solve_poses(keyframes: list[SfmFrame], pairs: list[Pair], cameras: tuple[Camera, ...]) -> Model:
    """The largest connected model. It is in metres if there are two cameras."""
    import pycolmap

    models = pycolmap.ReconstructionManager()
    with quiet_colmap(), contextlib.closing(pycolmap.Database.open(":memory:")) as database:
        with pycolmap.DatabaseTransaction(database):
            _write_database(database, keyframes, pairs, cameras)
        try:
            pycolmap.GlobalPipeline(_options(), database, models).run()
        except (ValueError, IndexError, RuntimeError) as error:
            cause = str(error).partition("\n")[0]
            raise MapError(f"structure from motion failed: {cause}") from error
    found = [_read_model(models.get(number)) for number in range(models.size())]
    return max(found, key=lambda model: len(model.model_from_camera), default=Model({}, 1.0))


def _options() -> Any:
    import pycolmap

    options = pycolmap.GlobalPipelineOptions(num_threads=1, random_seed=0)  # so that it repeats
    mapper, adjustment = options.mapper, options.mapper.bundle_adjustment
    mapper.refine_sensor_from_rig = adjustment.refine_sensor_from_rig = False
    adjustment.refine_focal_length = adjustment.refine_extra_params = False
    adjustment.ceres.solver_options.max_num_iterations = 15
    mapper.track_required_tracks_per_view = _TRACKS_PER_IMAGE
    mapper.ba_num_iterations, mapper.skip_retriangulation = 2, True
    return options


def _read_model(reconstruction: Any) -> Model:
    """Frames that too few points hold in place are left out."""
    poses, depths = {}, []
    for frame_id in sorted(reconstruction.reg_frame_ids()):
        frame = reconstruction.frame(frame_id)
        images = [reconstruction.image(data.id) for data in frame.image_ids]
        seen = {p.point3D_id for image in images for p in image.get_observation_points2D()}
        if len(seen) >= _LEAST_OBSERVATIONS:
            poses[frame_id - 1] = pose = invert(pose_from_colmap(frame.rig_from_world))
            points = np.array([reconstruction.point3D(point).xyz for point in seen])
            depths.append(np.median(np.linalg.norm(points - pose[:3, 3], axis=1)))
    return Model(poses, float(np.median(depths)) if depths else 1.0)


def _write_database(
    database: Any, keyframes: list[SfmFrame], pairs: list[Pair], cameras: tuple[Camera, ...]
) -> None:
    """Ids count from 1: a frame's is its keyframe's number, and a camera's its place in the rig."""
    import pycolmap

    for number, camera in enumerate(cameras):
        database.write_camera(camera_to_colmap(camera, number + 1), use_camera_id=True)
    body_from_rig = cameras[0].body_from_camera
    others = {
        number: invert(camera.body_from_camera) @ body_from_rig
        for number, camera in enumerate(cameras[1:], start=2)
    }
    database.write_rig(make_rig(1, 1, others), use_rig_id=True)
    ids: dict[tuple[int, int], int] = {}
    for row, keyframe in enumerate(keyframes):
        images = []
        for number, features in enumerate(keyframe.features):
            image = pycolmap.Image(name=f"{number}/{row}", camera_id=number + 1)
            image.image_id = ids[row, number] = database.write_image(image)
            database.write_keypoints(image.image_id, features.pixels + PIXEL_SHIFT)
            images.append(image)
        database.write_frame(make_frame(row + 1, 1, images), use_frame_id=True)
    for pair in pairs:
        database.write_two_view_geometry(ids[pair.first], ids[pair.second], pair.geometry)
