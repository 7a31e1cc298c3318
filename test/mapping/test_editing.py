from pathlib import Path

import numpy as np

from gmmloc_ros.mapping.editing import owners, select_rows, without_images
from gmmloc_ros.maps.storage import load_map


def test_images_that_are_left_out_show_as_little_as_if_they_were_removed():
    whole = load_map(Path(__file__).parents[1] / "data/map_format_2").structure
    left_out = np.arange(len(whole.keyframe_poses)) == whole.patch_keyframes[0]
    trial = without_images(whole, left_out)
    removed = select_rows(whole, ~left_out, np.ones(len(whole.landmark_points), bool), 1)
    assert len(removed.landmark_points) < len(whole.landmark_points)
    for starts, rows in (
        ("keyframe_starts", "observation_landmarks"),
        ("feature_starts", "feature_landmarks"),
    ):
        seen_by, seen = [], []
        for s in (trial, removed):
            seen_by.append(s.keyframe_poses[owners(getattr(s, starts))])
            seen.append(s.landmark_points[getattr(s, rows)])
        np.testing.assert_array_equal(*seen_by)
        np.testing.assert_array_equal(*seen)
    assert not trial.keyframe_descriptors[left_out].any()
