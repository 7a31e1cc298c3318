"""Taking rows out of a visual structure, and joining two."""

from dataclasses import replace

import numpy as np

from gmmloc_ros.arrays import Array
from gmmloc_ros.mapping.assembly import covisibility
from gmmloc_ros.maps.storage_layout import COLUMNS
from gmmloc_ros.maps.structure import VisualStructure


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
        for name in COLUMNS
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


def without_images(structure: VisualStructure, left_out: Array) -> VisualStructure:
    """As if the keyframes that a mask (K,) marks showed nothing, and gave no landmark.

    No row is renumbered, so the landmarks' columns are shared and not copied.
    """
    s, gone = structure, left_out[structure.patch_keyframes]
    if not left_out.any():
        return structure

    def remaining(starts: Array, landmarks: Array) -> tuple[Array, Array]:
        kept = ~(np.repeat(left_out, np.diff(starts)) | gone[landmarks])
        return starts - np.searchsorted(np.flatnonzero(~kept), starts), kept

    keyframe_starts, observations = remaining(s.keyframe_starts, s.observation_landmarks)
    feature_starts, features = remaining(s.feature_starts, s.feature_landmarks)
    return replace(
        s,
        keyframe_descriptors=s.keyframe_descriptors * ~left_out[:, None],
        keyframe_starts=keyframe_starts,
        observation_landmarks=s.observation_landmarks[observations],
        observation_pixels=s.observation_pixels[observations],
        feature_starts=feature_starts,
        feature_landmarks=s.feature_landmarks[features],
        feature_descriptors=s.feature_descriptors[features],
    )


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
    for name in COLUMNS:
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
