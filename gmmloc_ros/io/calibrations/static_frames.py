"""The tree of `/tf_static`, live or in a bag, without tf2_ros."""

import numpy as np

from gmmloc_ros.arrays import Pose
from gmmloc_ros.errors import InputError
from gmmloc_ros.geometry.poses import invert

_MOST_FRAMES = 4096


class StaticFrames:
    def __init__(self) -> None:
        self._parents: dict[str, tuple[str, Pose]] = {}

    def __contains__(self, frame: str) -> bool:
        return frame in self._parents or any(frame == name for name, _ in self._parents.values())

    def add(self, parent: str, child: str, parent_from_child: Pose) -> None:
        parent, child = parent.lstrip("/"), child.lstrip("/")
        if child in self._ancestors(parent):
            raise InputError(f"the transform from '{parent}' to '{child}' closes a loop")
        if len(self._parents) >= _MOST_FRAMES and child not in self._parents:
            raise InputError(f"there are more than {_MOST_FRAMES} static frames")
        self._parents[child] = parent, parent_from_child

    def find(self, target: str, source: str) -> Pose | None:
        """Target from source, or None if nothing links them."""
        above_target = self._ancestors(target.lstrip("/"))
        for name, ancestor_from_source in self._ancestors(source.lstrip("/")).items():
            if name in above_target:
                return invert(above_target[name]) @ ancestor_from_source
        return None

    def _ancestors(self, frame: str) -> dict[str, Pose]:
        """Each ancestor from the frame, the frame itself first."""
        chain = {frame: np.eye(4)}
        while frame in self._parents:
            parent, parent_from_child = self._parents[frame]
            chain[parent] = parent_from_child @ chain[frame]
            frame = parent
        return chain
