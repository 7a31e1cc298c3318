from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from gmmloc_ros.config import Settings
from gmmloc_ros.errors import MapError
from gmmloc_ros.geometry.poses import make_pose
from gmmloc_ros.mapping.visual import build_structure


def test_attitudes_read_in_the_wrong_order_are_refused(facing, describer):
    def misread(frame):
        xyzw = Rotation.from_matrix(frame.map_from_body[:3, :3]).as_quat()
        rotation = Rotation.from_quat(np.roll(xyzw, 1)).as_matrix()
        return replace(frame, map_from_body=make_pose(rotation, frame.map_from_body[:3, 3]))

    with pytest.raises(MapError, match="do not fit their poses"):
        build_structure(map(misread, facing.posed_frames()), describer, Settings())
