"""Posed frames from a COLMAP model: text or binary, with or without rigs."""

import logging
import re
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from gmmloc_ros.errors import InputError
from gmmloc_ros.geometry.camera import Camera
from gmmloc_ros.geometry.poses import invert
from gmmloc_ros.io.colmap.cameras import camera_from_colmap, pose_from_colmap
from gmmloc_ros.io.colmap.files import load_model
from gmmloc_ros.io.recordings.images import read_image
from gmmloc_ros.mapping.posed import PosedFrame
from gmmloc_ros.messages import Frame

_STAMP_DIGITS = range(15, 20)

logger = logging.getLogger(__name__)


def read_colmap(model_dir: Path, images_dir: Path) -> list[PosedFrame]:
    """The registered frames in order of name, in the model's frame and units. A rig is a body.

    Images named by nanoseconds, as EuRoC's are, give the stamps; otherwise frames are counted.
    """
    model = load_model(model_dir)
    frames = [model.frame(frame_id) for frame_id in model.reg_frame_ids()]
    groups = [[model.image(data.id) for data in frame.image_ids] for frame in frames]
    cameras = _cameras(model, [image for group in groups for image in group])
    groups = _present(groups, model_dir, images_dir)
    stems = [Path(group[0].name).stem for group in groups]
    stamped = all(s.isdecimal() and len(s) in _STAMP_DIGITS and int(s) < 2**63 for s in stems)
    posed = []
    for number, (group, stem) in enumerate(zip(groups, stems, strict=True)):
        stamp_ns, names = int(stem) if stamped else number, tuple(image.name for image in group)
        map_from_rig = invert(pose_from_colmap(group[0].frame.rig_from_world))
        if not np.isfinite(map_from_rig).all():
            raise InputError(f"{model_dir}: the pose of {names[0]} is not finite")
        used = tuple(cameras[image.frame.rig_id, image.camera_id] for image in group)
        decode = partial(_decode, stamp_ns, [images_dir / name for name in names])
        posed.append(PosedFrame(stamp_ns, map_from_rig, used, names, decode))
    return posed


def _cameras(model: Any, images: list[Any]) -> dict[tuple[int, int], Camera]:
    """The cameras of these images, by the ids of rig and camera."""
    cameras = {}
    for image in images:
        key = image.frame.rig_id, image.camera_id
        if key not in cameras:
            rig, sensor = model.rig(key[0]), image.camera.sensor_id
            rig_from_camera = np.eye(4)
            if not rig.is_ref_sensor(sensor):
                if rig.sensor_from_rig(sensor) is None:
                    raise InputError(f"camera {key[1]} has no pose within COLMAP rig {key[0]}")
                rig_from_camera = invert(pose_from_colmap(rig.sensor_from_rig(sensor)))
            cameras[key] = camera_from_colmap(image.camera, rig_from_camera)
    return cameras


def _present(groups: list[list[Any]], model_dir: Path, images_dir: Path) -> list[list[Any]]:
    """Each frame's images that are in the folder, by camera; the frames by name."""
    names = sorted(image.name for group in groups for image in group)
    if not names:
        raise InputError(f"the COLMAP model in {model_dir} has no registered image")
    missing = [name for name in names if not (images_dir / name).is_file()]
    if len(missing) == len(names):
        raise InputError(
            f"none of the model's {len(names)} images is in {images_dir}: "
            f"{images_dir / missing[0]} does not exist"
        )
    if missing:
        logger.warning(
            "%d of the model's %d images are not in %s, such as %s",
            len(missing),
            len(names),
            images_dir,
            missing[0],
        )
    absent = set(missing)
    kept = [[image for image in group if image.name not in absent] for group in groups]
    kept = [sorted(group, key=lambda image: image.camera_id) for group in kept if group]
    return sorted(kept, key=lambda group: _natural(group[0].name))


def _natural(name: str) -> list[str]:
    """A key that puts 9.png before 10.png."""
    return [part.zfill(20) if part.isdecimal() else part for part in re.split(r"(\d+)", name)]


def _decode(stamp_ns: int, paths: list[Path]) -> Frame | None:
    images = []
    for path in paths:
        try:
            images.append(read_image(path))
        except InputError as error:
            logger.warning("skipping %s", error)
            break
    return Frame(stamp_ns, tuple(images)) if images else None
