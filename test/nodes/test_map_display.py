from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

pytest.importorskip("rclpy", reason="there is no ROS 2, nor its wheels")

from gmmloc_ros.maps.storage import load_map
from gmmloc_ros.nodes.outputs.local_origin import LocalOrigin
from gmmloc_ros.nodes.outputs.map_display import landmarks_message


@pytest.mark.parametrize(("offset", "frame"), [(0, "map"), ((5e5, 5.4e6, 400), "map_local")])
def test_landmarks_keep_their_precision_in_float32(offset, frame):
    map = load_map(Path(__file__).parents[1] / "data/map_format_1")
    poses, points = map.structure.keyframe_poses.copy(), map.structure.landmark_points + offset
    poses[:, :3, 3] += offset
    structure = replace(map.structure, keyframe_poses=poses, landmark_points=points)
    origin = LocalOrigin.of(replace(map, structure=structure), "map")
    cloud = landmarks_message(structure, origin)
    shown = np.frombuffer(cloud.data, "<f4").reshape(-1, 3)
    assert cloud.header.frame_id == frame
    assert np.abs(shown + origin.position - points).max() < 1e-5
