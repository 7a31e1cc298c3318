"""What each column of a map must look like, so that compiled code can index it unchecked."""

import math
from dataclasses import astuple
from typing import NamedTuple

import numpy as np

from gmmloc_ros.arrays import Array
from gmmloc_ros.maps.hybrid import Map
from gmmloc_ros.maps.storage_columns import release_pages
from gmmloc_ros.maps.structure import PATCH_PX, VisualStructure


class Column(NamedTuple):
    """A letter in `shape` is a size that columns share, and "K+1" is one more than K.

    The values are rows of the size `indexes`, or where each group of the size `starts` begins.
    """

    dtype: str
    shape: tuple[str | int, ...]
    indexes: str = ""
    starts: str = ""


COLUMNS = {
    "vocabulary": Column("float32", ("C", "V")),
    "keyframe_stamps_ns": Column("int64", ("K",)),
    "keyframe_names": Column("str", ("K",)),
    "keyframe_cameras": Column("int32", ("K",), indexes="cameras"),
    "keyframe_poses": Column("float64", ("K", 4, 4)),
    "keyframe_depths_m": Column("float32", ("K",)),
    "keyframe_descriptors": Column("float32", ("K", "G")),
    "keyframe_starts": Column("int64", ("K+1",), starts="O"),
    "covisible_starts": Column("int64", ("K+1",), starts="E"),
    "covisible_keyframes": Column("int32", ("E",), indexes="K"),
    "landmark_points": Column("float64", ("L", 3)),
    "landmark_normals": Column("float32", ("L", 3)),
    "landmark_covariances": Column("float32", ("L", 3, 3)),
    "observation_landmarks": Column("int32", ("O",), indexes="L"),
    "observation_pixels": Column("float32", ("O", 2)),
    "feature_starts": Column("int64", ("K+1",), starts="F"),
    "feature_landmarks": Column("int32", ("F",), indexes="L"),
    "feature_descriptors": Column("int8", ("F", "D")),
    "patch_keyframes": Column("int32", ("L",), indexes="K"),
    "patch_images": Column("uint8", ("L", PATCH_PX, PATCH_PX)),
    "patch_centres": Column("float32", ("L", 2)),
    "patch_jacobians": Column("float32", ("L", 2, 3)),
    "landmark_misses": Column("uint8", ("L",)),
}


def check_layout(map: Map) -> None:
    """Raise ValueError, naming the field, if the map does not hold together.

    A mixture checks itself as it is made.
    """
    sizes = _check_columns(map.structure)
    if bool(sizes["K"]) != bool(sizes["L"]):
        raise ValueError("it has no keyframes or no landmarks")
    if not sizes["L"] and map.mixture is None:
        raise ValueError("it has neither landmarks nor a scan")
    if sizes["C"] and sizes["V"] != sizes["D"]:
        raise ValueError("its vocabulary does not fit its descriptors")
    if not abs(math.hypot(*map.up) - 1) < 1e-6:
        raise ValueError("up is not a unit vector")
    if map.rig and not (map.rig.cameras and min(astuple(map.rig.imu_noise)) >= 0):
        raise ValueError("its rig has no camera, or a negative IMU noise")


def _check_columns(structure: VisualStructure) -> dict[str, int]:
    """Returns the size that each letter stands for."""
    sizes = {"cameras": len(structure.cameras)}
    for name in ("position_sigma_m", "rotation_sigma_rad"):
        _check_finite(name, np.asarray(getattr(structure, name)))
    for name, column in COLUMNS.items():
        _check_form(name, getattr(structure, name), column, sizes)
    for name, column in COLUMNS.items():
        if name not in structure.lazy_checks:
            array = getattr(structure, name)
            _check_finite(name, array)
            _check_references(name, array, column, sizes)
            release_pages(array)
    return sizes


def _check_finite(name: str, array: Array) -> None:
    if array.dtype.kind == "f" and array.size and not np.isfinite([array.min(), array.max()]).all():
        raise ValueError(f"{name} holds a number that is not finite")


def _check_form(name: str, array: Array, column: Column, sizes: dict[str, int]) -> None:
    """A size is fixed by the first column that has it."""
    if not (array.dtype.kind == "U" if column.dtype == "str" else array.dtype == column.dtype):
        raise ValueError(f"{name} holds {array.dtype}, not {column.dtype}")
    wanted = []
    for size, actual in zip(column.shape, array.shape, strict=False):
        if isinstance(size, str):
            letter, extra = size.removesuffix("+1"), size.endswith("+1")
            size = sizes.setdefault(letter, max(actual - extra, 0)) + extra
        wanted.append(size)
    if array.ndim != len(column.shape) or array.shape != tuple(wanted):
        raise ValueError(f"{name} has the shape {array.shape}, which does not fit {column.shape}")


def _check_references(name: str, array: Array, column: Column, sizes: dict[str, int]) -> None:
    if column.indexes and array.size and (array.min() < 0 or array.max() >= sizes[column.indexes]):
        raise ValueError(f"{name} holds an index that is out of range")
    if column.starts and (
        array[0] != 0 or array[-1] != sizes[column.starts] or (array[1:] < array[:-1]).any()
    ):
        raise ValueError(f"{name} does not rise from 0 to {sizes[column.starts]}")
