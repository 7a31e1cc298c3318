import numpy as np

from gmmloc_ros.config.mapping import MappingSettings
from gmmloc_ros.geometry.poses import exp_rotation, make_pose, separation
from gmmloc_ros.mapping.posed import PosedFrame
from gmmloc_ros.mapping.views import select_keyframes
from gmmloc_ros.messages import Frame


def test_keyframes_are_those_that_a_comparison_with_every_earlier_one_would_choose():
    random, settings = np.random.default_rng(0), MappingSettings()
    frame = Frame(0, (random.integers(0, 256, (8, 8), np.uint8),))
    steps = zip(random.normal(0, 0.1, (200, 3)), random.uniform(-0.5, 0.5, (200, 3)), strict=True)
    poses = [make_pose(exp_rotation(turn), shift) for turn, shift in steps]
    limits, expected = (settings.keyframe_distance_m, np.radians(settings.keyframe_angle_deg)), []
    for row, pose in enumerate(poses):
        if not any(np.less(separation(poses[other], pose), limits).all() for other in expected):
            expected.append(row)
    frames = [PosedFrame(row, pose, (), (), lambda: frame) for row, pose in enumerate(poses)]
    assert [posed.stamp_ns for posed, _ in select_keyframes(frames, settings)] == expected
    assert 20 < len(expected) < 150
