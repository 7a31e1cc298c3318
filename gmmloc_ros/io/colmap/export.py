"""A visual structure as a binary COLMAP model, or as a PLY cloud."""

from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np

from gmmloc_ros.arrays import Array, Pose
from gmmloc_ros.errors import OutputError
from gmmloc_ros.geometry.poses import invert, separation
from gmmloc_ros.io.colmap.cameras import (
    PIXEL_SHIFT,
    camera_to_colmap,
    make_frame,
    make_rig,
    pose_to_colmap,
)
from gmmloc_ros.libraries import require_colmap
from gmmloc_ros.maps.structure import PATCH_PX, VisualStructure

_RIGID_TOLERANCE = 1e-4  # m and rad

Mounts = dict[int, tuple[int, Pose]]
"""For each camera, the first camera of its rig, and its own frame from that one's."""


def write_colmap(structure: VisualStructure, folder: Path) -> None:
    """Stereo keyframes become frames of a rig. Ids are our indices plus one."""
    require_colmap("writing a COLMAP model")
    import pycolmap

    model = pycolmap.Reconstruction()
    frames, mounts = _frames(structure)
    for number, camera in enumerate(structure.cameras):
        model.add_camera(camera_to_colmap(camera, number + 1))
    for rig in sorted({rig for rig, _ in mounts.values()}):
        others = {c + 1: pose for c, (r, pose) in mounts.items() if r == rig and c != rig}
        model.add_rig(make_rig(rig + 1, rig + 1, others))
    for number, rows in enumerate(frames):
        rig, camera_from_rig = mounts[structure.keyframe_cameras[rows[0]]]
        images = [_image(structure, row) for row in rows]
        frame = make_frame(number + 1, rig + 1, images)
        map_from_rig = structure.keyframe_poses[rows[0]] @ camera_from_rig
        frame.rig_from_world = pose_to_colmap(invert(map_from_rig))
        model.add_frame(frame)
        for image in images:
            model.add_image(image)
    _add_points(model, structure)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        model.write_binary(folder)
    except (OSError, ValueError, RuntimeError) as error:
        raise OutputError(f"cannot write a COLMAP model to {folder}: {error}") from error


def write_ply(structure: VisualStructure, path: Path) -> None:
    """The landmarks with their normals and grey values. Doubles keep survey coordinates exact."""
    vertices = np.empty(len(structure.landmark_points), "(3,)<f8, (3,)<f4, (3,)u1")
    vertices["f0"], vertices["f1"] = structure.landmark_points, structure.landmark_normals
    vertices["f2"] = _greys(structure)[:, None]
    columns = {"double": "x y z", "float": "nx ny nz", "uchar": "red green blue"}
    header = ["ply", "format binary_little_endian 1.0", f"element vertex {len(vertices)}"]
    header += [f"property {kind} {n}" for kind, names in columns.items() for n in names.split()]
    try:
        path.write_bytes("\n".join([*header, "end_header\n"]).encode() + vertices.tobytes())
    except OSError as error:
        raise OutputError(f"cannot write {path}: {error.strerror or error}") from error


def _frames(structure: VisualStructure) -> tuple[list[list[int]], Mounts]:
    """The keyframes that were taken together; each alone unless all such groups are rigid."""
    cameras = structure.keyframe_cameras.tolist()
    poses = structure.keyframe_poses
    rows = range(len(cameras))
    frames = [list(group) for _, group in groupby(rows, structure.keyframe_stamps_ns.__getitem__)]
    alone: Mounts = {camera: (camera, np.eye(4)) for camera in cameras}
    mounts: Mounts = {}
    for first, *others in frames:
        for other in others:
            rig, first_from_rig = mounts.setdefault(cameras[first], alone[cameras[first]])
            other_from_rig = invert(poses[other]) @ poses[first] @ first_from_rig
            known_rig, known = mounts.setdefault(cameras[other], (rig, other_from_rig))
            rigid = max(separation(known, other_from_rig)) < _RIGID_TOLERANCE
            if known_rig != rig or not rigid or cameras[other] == cameras[first]:
                return [[row] for row in rows], alone
    return frames, alone | mounts


def _image(structure: VisualStructure, row: int) -> Any:
    import pycolmap

    start, end = structure.keyframe_starts[row : row + 2]
    pixels = structure.observation_pixels[start:end].astype(float) + PIXEL_SHIFT
    name = str(structure.keyframe_names[row])
    camera = int(structure.keyframe_cameras[row])
    return pycolmap.Image(name=name, keypoints=pixels, camera_id=camera + 1, image_id=row + 1)


def _add_points(model: Any, structure: VisualStructure) -> None:
    import pycolmap

    tracks = [pycolmap.Track() for _ in structure.landmark_points]
    for row in range(len(structure.keyframe_poses)):
        start, end = structure.keyframe_starts[row : row + 2]
        for index, landmark in enumerate(structure.observation_landmarks[start:end].tolist()):
            tracks[landmark].add_element(row + 1, index)
    for point, track, grey in zip(
        structure.landmark_points, tracks, _greys(structure), strict=True
    ):
        model.add_point3D(point, track, np.full(3, grey))
    model.update_point_3d_errors()


def _greys(structure: VisualStructure) -> Array:
    columns, rows = np.rint(structure.patch_centres).clip(0, PATCH_PX - 1).astype(int).T
    return structure.patch_images[np.arange(len(rows)), rows, columns]
