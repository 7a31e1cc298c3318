"""What a message between stages must look like, since compiled code indexes it unchecked."""

from dataclasses import fields
from typing import Any, NamedTuple

import numpy as np

from gmmloc_ros.arrays import Array
from gmmloc_ros.errors import InputError
from gmmloc_ros.geometry.camera import MAX_IMAGE_SIDE_PX
from gmmloc_ros.geometry.rig import Rig

MAX_ROWS = 100_000
_LARGEST_STAMP_NS = 1 << 62
_LARGEST_VALUE = 1e18


class Rule(NamedTuple):
    """A letter in `shape` is a size that the fields of one message share.

    `kind` is NumPy's: "f", "i" or "u". Integers are at least `least`, and rows of `indexes`.
    """

    shape: tuple[str | int, ...]
    kind: str = "f"
    least: int = 0
    indexes: str = ""
    largest: float = _LARGEST_VALUE


_POSE = Rule((4, 4), largest=1e9)
RULES = {
    "bias": Rule((6,), largest=1e3),
    "calibration": Rule((24,), largest=1.0),
    "cameras": Rule(("N",), "i", indexes="cameras"),
    "covariance": Rule((6, 6)),
    "hint": _POSE,
    "ids": Rule(("N",), "i"),
    "image": Rule(("height", "width"), "u"),
    "imu": Rule(("M", 7), largest=1e4),
    "imu_noise": Rule((2,), largest=1e3),
    "landmarks": Rule(("N",), "i", indexes="landmarks"),
    "map_from_body": _POSE,
    "normals": Rule(("N", 3)),
    "pixels": Rule(("N", 2), largest=2 * MAX_IMAGE_SIDE_PX),
    "points": Rule(("N", 3), largest=1e9),
    "poses": Rule(("N", 4, 4), largest=1e9),
    "sigmas_m": Rule(("N",)),
    "stamps_ns": Rule(("N",), "i"),
    "temporal_ids": Rule(("N",), "i", least=-1),
    "up": Rule((3,), largest=1.001),
    "velocity": Rule((3,), largest=1e4),
    "viewpoints": Rule(("N", 3), largest=1e9),
    "visual_information": Rule((6, 6)),
    "visual_pose": _POSE,
    "whitening": Rule(("N", 2, 2)),
}
"""By the field's name, which means the same in every message."""


def validate(message: Any, rig: Rig, landmark_count: int) -> None:
    """Raise InputError, naming the field, unless a stage can safely be given the message."""
    first = rig.cameras[0]
    sizes = {"height": first.height, "width": first.width}
    sizes |= {"cameras": len(rig.cameras), "landmarks": landmark_count}
    meaningful = getattr(message, "landmarks", np.zeros(1)).size > 0  # not so a failed fix
    for field in fields(message):
        value = getattr(message, field.name)
        if not isinstance(value, np.ndarray):
            if not abs(value) < _LARGEST_STAMP_NS:
                raise InputError(f"'{field.name}' is out of range")
            continue
        rule = RULES.get(field.name) or Rule(value.shape, value.dtype.kind)
        _check_form(field.name, value, rule, sizes)
        if meaningful and value.size:
            _check_values(field.name, value, rule, sizes)


def is_rigid(pose: Array) -> bool:
    if not np.isfinite(pose).all() or pose[3].tolist() != [0, 0, 0, 1]:
        return False
    rotation = pose[:3, :3]
    return bool(abs(rotation.T @ rotation - np.eye(3)).max() < 1e-3 and np.linalg.det(rotation) > 0)


def _check_form(name: str, value: Array, rule: Rule, sizes: dict[str, int]) -> None:
    """A size is fixed by the first field that has it."""
    wanted = tuple(
        sizes.setdefault(side, min(actual, MAX_ROWS)) if isinstance(side, str) else side
        for side, actual in zip(rule.shape, value.shape, strict=False)
    )
    if value.ndim != len(rule.shape) or value.shape != wanted:
        raise InputError(f"'{name}' has the shape {value.shape}, which does not fit {rule.shape}")
    if value.dtype.kind != rule.kind:
        raise InputError(f"'{name}' holds {value.dtype}")


def _check_values(name: str, value: Array, rule: Rule, sizes: dict[str, int]) -> None:
    if rule.kind == "f" and not abs(value).max() <= rule.largest:
        raise InputError(f"'{name}' holds a number that is not finite, or too large")
    if rule.kind == "i" and (
        value.min() < rule.least or (rule.indexes and value.max() >= sizes[rule.indexes])
    ):
        raise InputError(f"'{name}' holds an index that is out of range")
    if rule is _POSE and not is_rigid(value):
        raise InputError(f"'{name}' is not a rigid transform")
