"""Taking rows out of a visual structure, and joining two."""

from dataclasses import fields, replace

import numpy as np

from gmmloc_ros.arrays import Array
from gmmloc_ros.mapping.assembly import covisibility
from gmmloc_ros.maps.structure import VisualStructure

_COLUMNS = [field.name for field in fields(VisualStructure)]


def select_rows(
    structure: VisualStructure, keyframes: Array, landmarks: Array, covisible_landmarks: int
) -> VisualStructure:
    """What the masks (K,) and (L,) mark. A landmark goes with the keyframe of its patch."""
    s = structure
    landmarks = landmarks & keyframes[s.patch_keyframes]
    observing, describing = owners(s.keyframe_starts), owners(s.feature_starts)
    observations = keyframes[observing] & landmarks[s.observation_landmarks]
    features = keyframes[describing] & landmarks[s.feature_landmarks]
    masks = {
        "keyframe": keyframes,
        "landmark": landmarks,
        "patch": landmarks,
        "observation": observations,
        "feature": features,
    }
    columns = {
        name: getattr(s, name)[masks[table]]
        for name in _COLUMNS
        if (table := name.partition("_")[0]) in masks and not name.endswith("_starts")
    }
    for name, kept in (
        ("observation_landmarks", landmarks),
        ("feature_landmarks", landmarks),
        ("patch_keyframes", keyframes),
    ):
        columns[name] = (np.cumsum(kept, dtype=np.int32) - 1)[columns[name]]
    columns["keyframe_starts"] = _starts(observing[observations], keyframes)
    columns["feature_starts"] = _starts(describing[features], keyframes)
    return _with_columns(s, columns, covisible_landmarks)


def join_structures(
    first: VisualStructure, second: VisualStructure, covisible_landmarks: int
) -> VisualStructure:
    """Two structures of one frame and one vocabulary as one.

    The second one's observations and features already number its landmarks after the first one's.
    """
    offsets = {
        "keyframe_cameras": len(first.cameras),
        "keyframe_starts": len(first.observation_landmarks),
        "feature_starts": len(first.feature_landmarks),
        "patch_keyframes": len(first.keyframe_poses),
    }
    columns = {}
    for name in _COLUMNS:
        if name.startswith(("keyframe_", "landmark_", "observation_", "feature_", "patch_")):
            added = getattr(second, name)[1 if name.endswith("_starts") else 0 :]
            added = added + offsets[name] if name in offsets else added
            columns[name] = np.concatenate([getattr(first, name), added])
    return replace(
        _with_columns(first, columns, covisible_landmarks),
        cameras=first.cameras + second.cameras,
        position_sigma_m=max(first.position_sigma_m, second.position_sigma_m),
        rotation_sigma_rad=max(first.rotation_sigma_rad, second.rotation_sigma_rad),
    )


def owners(starts: Array) -> Array:
    """The keyframe of each row of a table that `starts` (K + 1,) divides."""
    return np.repeat(np.arange(len(starts) - 1), np.diff(starts))


def _starts(row_owners: Array, kept: Array) -> Array:
    counts = np.bincount(row_owners, minlength=len(kept))[kept]
    return np.append(0, np.cumsum(counts)).astype(np.int64)


def _with_columns(
    structure: VisualStructure, columns: dict[str, Array], least: int
) -> VisualStructure:
    starts, keyframes = covisibility(
        columns["keyframe_starts"], columns["observation_landmarks"], least
    )
    return replace(structure, covisible_starts=starts, covisible_keyframes=keyframes, **columns)  # type: ignore[arg-type]
