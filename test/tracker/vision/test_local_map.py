from dataclasses import replace

import numpy as np

from gmmloc_ros.tracker.vision.local_map import LocalMap

CELL_PX = 60.0


def test_a_missed_landmark_gives_way_to_one_that_was_not_listed(room_map):
    structure = room_map.structure
    local_map, pose = LocalMap(structure, structure.cameras[0], 60), structure.keyframe_poses[0]
    few, many = (local_map.candidates(pose, CELL_PX, tries) for tries in (1, 1000))
    assert len(few) < len(many) / 2 and np.array_equal(few, many[np.isin(many, few)])
    for _ in range(6):
        local_map.remember(few[:5], few[5:])
    again = local_map.candidates(pose, CELL_PX, 1)
    assert set(again[:5]) == set(few[:5])
    assert len(again) == len(few) and np.isin(again, few).mean() < 0.5


def test_a_landmark_with_an_impossible_covariance_comes_last(room_map):
    structure, pose = room_map.structure, room_map.structure.keyframe_poses[0]
    best = LocalMap(structure, structure.cameras[0], 60).candidates(pose, CELL_PX, 1000)[0]
    covariances = structure.landmark_covariances.copy()
    covariances[best] *= -1
    spoilt = replace(structure, landmark_covariances=covariances)
    assert LocalMap(spoilt, structure.cameras[0], 60).candidates(pose, CELL_PX, 1000)[-1] == best
