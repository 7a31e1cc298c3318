"""Trying a new map on images that it does not hold."""

import logging
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from gmmloc_ros.arrays import Pose
from gmmloc_ros.config import Settings
from gmmloc_ros.geometry.camera import Camera
from gmmloc_ros.geometry.poses import invert, separation
from gmmloc_ros.geometry.rig import Rig
from gmmloc_ros.mapping.editing import without_images
from gmmloc_ros.mapping.posed import PosedFrame
from gmmloc_ros.maps.hybrid import HeldOutResult, Map
from gmmloc_ros.maps.structure import VisualStructure
from gmmloc_ros.progress import Progress

_log = logging.getLogger(__name__)
_WRONG_M, _WRONG_RAD = 0.3, np.radians(5.0)
_KEYFRAMES_PER_TRIAL = 5  # leaving out more would test another map


class HeldOutImages:
    """Keeps an even sample of the frames that pass, and localizes each alone in the finished map.

    Those that became keyframes are taken out of a copy of it, with the landmarks cut from them.
    """

    def __init__(self, settings: Settings) -> None:
        self._settings, self._count = settings, settings.mapping.held_out_images
        self._given: dict[int, Pose] = {}
        self._sample: list[PosedFrame] = []
        self._stride = 1

    def watch(self, frames: Iterable[PosedFrame]) -> Iterator[PosedFrame]:
        for number, frame in enumerate(frames):
            self._given[frame.stamp_ns] = frame.map_from_body
            if number % self._stride == 0:
                self._sample.append(frame)
            if len(self._sample) > 4 * max(self._count, 1):
                self._sample, self._stride = self._sample[::2], 2 * self._stride
            yield frame

    def localize(self, map: Map, is_metric: bool, progress: Progress) -> HeldOutResult | None:
        """Only if the given poses were in metres do they place a frame that is no keyframe."""
        from gmmloc_ros.relocalizer.relocalizer import Relocalizer, global_query

        structure, chosen = map.structure, self._choose(map.structure, is_metric)
        left_out = np.isin(structure.keyframe_stamps_ns, [frame.stamp_ns for frame in chosen])
        if not chosen or left_out[structure.patch_keyframes].all():
            return None
        trial = replace(map, structure=without_images(structure, left_out))
        relocalizers: dict[Camera, Relocalizer] = {}
        errors = []
        for done, posed in enumerate(chosen):
            camera = posed.cameras[0]
            if camera not in relocalizers:
                relocalizers = {camera: Relocalizer(trial, Rig((camera,)), self._settings)}
            frame = posed.decode()
            if frame and (fix := relocalizers[camera].relocalize(global_query(frame))).found:
                errors.append(separation(self._expected(structure, posed), fix.map_from_body))
            progress("Trying the map", done + 1, len(chosen))
        right = [error for error, angle in errors if error < _WRONG_M and angle < _WRONG_RAD]
        median_m = float(np.median(right)) if right else None
        result = HeldOutResult(len(chosen), len(right), len(errors) - len(right), median_m)
        if result.wrong or result.localized < result.images / 2:
            _log.warning(
                f"the map is weak: of {result.images} images that it does not hold, "
                f"{result.localized} were localized at their poses and {result.wrong} elsewhere"
            )
        return result

    def _choose(self, structure: VisualStructure, is_metric: bool) -> list[PosedFrame]:
        mapped = set(structure.keyframe_stamps_ns.tolist())
        spare = [frame for frame in self._sample if is_metric and frame.stamp_ns not in mapped]
        chosen = _evenly(spare, self._count)
        wanted = min(self._count - len(chosen), len(mapped) // _KEYFRAMES_PER_TRIAL)
        return chosen + _evenly([f for f in self._sample if f.stamp_ns in mapped], wanted)

    def _expected(self, structure: VisualStructure, frame: PosedFrame) -> Pose:
        """The given pose, moved as the keyframe nearest in time was."""
        ours = np.flatnonzero(np.isin(structure.keyframe_stamps_ns, list(self._given)))
        if not len(ours):
            return frame.map_from_body
        row = ours[abs(structure.keyframe_stamps_ns[ours] - frame.stamp_ns).argmin()]
        camera = structure.cameras[structure.keyframe_cameras[row]]
        map_from_body = structure.keyframe_poses[row] @ invert(camera.body_from_camera)
        given = self._given[int(structure.keyframe_stamps_ns[row])]
        return map_from_body @ invert(given) @ frame.map_from_body


def _evenly(frames: list[PosedFrame], count: int) -> list[PosedFrame]:
    count = min(count, len(frames))
    return [frames[(2 * step + 1) * len(frames) // (2 * count)] for step in range(count)]
