"""A flight localized in a map, as the input of extending that map."""

from typing import NamedTuple

import numpy as np

from gmmloc_ros.api.runs import play
from gmmloc_ros.arrays import Pose
from gmmloc_ros.config import Settings
from gmmloc_ros.errors import MapError
from gmmloc_ros.geometry.poses import invert, separation
from gmmloc_ros.io.recordings.recording import Recording, StoredFrame
from gmmloc_ros.mapping.posed import PosedFrame
from gmmloc_ros.maps.hybrid import Map
from gmmloc_ros.pipeline import Pipeline
from gmmloc_ros.progress import Progress

_LEAST_STEP = 0.5  # of the keyframes' spacing; nearer frames would only take memory


class _Localized(NamedTuple):
    stored: StoredFrame
    map_from_camera: Pose
    sigma_m: float


def localized_frames(
    recording: Recording, map: Map, start: Pose | None, settings: Settings, progress: Progress
) -> list[PosedFrame]:
    """The frames that are sure relative to the map, with the calibration that the flight showed."""
    pipeline = Pipeline(map, recording.rig, settings)
    config = settings.mapping
    if start is not None:
        pipeline.tracker.hint(start)
    least_m = _LEAST_STEP * config.keyframe_distance_m
    least_rad = _LEAST_STEP * np.radians(config.keyframe_angle_deg)
    kept: list[_Localized] = []
    for stored, _, result in play(recording, pipeline, Pipeline.process, progress):
        if (motion := result.estimate.motion) is None:
            continue
        # The map's own error moves old and new landmarks alike.
        variance = np.trace(motion.covariance[3:, 3:]) - 3 * map.structure.position_sigma_m**2
        if variance > config.extend_sigma_m**2:
            continue
        pose = motion.map_from_body @ pipeline.tracker.refinement.rig.cameras[0].body_from_camera
        moved_m, turned_rad = separation(kept[-1].map_from_camera, pose) if kept else (np.inf, 0)
        if moved_m >= least_m or turned_rad >= least_rad:
            kept.append(_Localized(stored, pose, float(np.sqrt(max(variance, 0.0) / 3))))
    if not kept:
        advice = (
            "; in a scan alone, give --start" if map.structure.is_empty and start is None else ""
        )
        raise MapError(
            f"no image of {recording.path} was localized well enough to extend the map{advice}"
        )
    cameras = pipeline.tracker.refinement.rig.cameras
    camera_from_body = invert(cameras[0].body_from_camera)
    return [
        PosedFrame(
            stamp_ns=frame.stored.stamp_ns,
            map_from_body=frame.map_from_camera @ camera_from_body,
            cameras=cameras[: len(frame.stored.names)],
            names=frame.stored.names,
            decode=frame.stored.decode,
            sigma_m=frame.sigma_m,
        )
        for frame in kept
    ]
