"""Keyframes behind a wall may suit a view better than those of the camera's own room."""

from dataclasses import replace

import numpy as np

from gmmloc_ros.mapping.extension import join_structures
from gmmloc_ros.simulation.recording import START_NS


def test_keyframes_that_share_nothing_with_the_view_do_not_crowd_out_the_others(
    fly, events, flight, room_map
):
    own, mount = room_map.structure, flight.rig.cameras[0].body_from_camera
    stamps_ns = START_NS + np.linspace(0, 2.5e9, len(own.keyframe_poses)).astype(int)
    hidden = replace(
        own,
        keyframe_poses=np.array([flight.pose(stamp_ns) @ mount for stamp_ns in stamps_ns.tolist()]),
        keyframe_descriptors=-own.keyframe_descriptors,
        patch_images=255 - own.patch_images,
    )
    both = replace(room_map, structure=join_structures(own, hidden, 15))
    run = fly(events[: len(events) // 2], map=both, variant="hloc+T")
    assert run.posed.all() and run.worst_m < 0.01
