"""Poses for a recording that has none: structure from motion, then scale and gravity."""

import logging
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np

from gmmloc_ros.arrays import Array
from gmmloc_ros.config import Settings
from gmmloc_ros.config.sfm import SfmSettings
from gmmloc_ros.errors import MapError
from gmmloc_ros.features.base import Describer
from gmmloc_ros.geometry.camera import Camera
from gmmloc_ros.geometry.poses import invert, make_pose
from gmmloc_ros.geometry.rig import Rig
from gmmloc_ros.io.recordings.recording import Recording
from gmmloc_ros.libraries import require_colmap
from gmmloc_ros.mapping.metric import InertialFit, fit_inertial, upright
from gmmloc_ros.mapping.pairing import rays_meet
from gmmloc_ros.mapping.posed import PosedFrame
from gmmloc_ros.mapping.sfm.keyframes import SfmFrame, collect_frames
from gmmloc_ros.mapping.sfm.pairs import Pair, match_frames
from gmmloc_ros.mapping.sfm.solver import Model, solve_poses
from gmmloc_ros.messages import ImuSample
from gmmloc_ros.progress import Progress, silent
from gmmloc_ros.threads import usable_cores

_LEAST_KEYFRAMES = 4
_NOMINAL_DEPTH_M = 3.0  # a model of unknown scale gets a room's, so that metric settings apply

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Reconstruction:
    """Keyframes, in metres if `has_scale` and with z up if `has_gravity`; else both are guessed.

    `fit` is that of the IMU's `samples` to the path, if they agree with it.
    """

    frames: list[PosedFrame]
    has_scale: bool
    is_stereo: bool
    fit: InertialFit | None
    samples: list[ImuSample]

    @property
    def has_gravity(self) -> bool:
        return self.fit is not None


def reconstruct(
    recording: Recording, describer: Describer, settings: Settings, progress: Progress = silent
) -> Reconstruction:
    """The origin is at the first keyframe's camera. Ground truth is never read."""
    require_colmap("building a map without poses")
    rig, config = recording.rig, settings.sfm
    with ThreadPoolExecutor(settings.threads or usable_cores()) as pool:
        keyframes, samples = collect_frames(recording, describer.extractor, config, pool, progress)
        if len(keyframes) < _LEAST_KEYFRAMES:
            raise MapError(
                f"{recording.path} gives only {len(keyframes)} keyframes to reconstruct from: "
                "the camera hardly moves or sees nothing"
            )
        pairs = match_frames(keyframes, rig.cameras, describer, config, pool, progress)
    is_stereo = _check_stereo(keyframes, pairs)
    progress("Solving for poses", 0, 0)
    model = _consistent_model(keyframes, pairs, rig.cameras[: 1 + is_stereo], config)
    placed = [keyframes[row].stored for row in model.model_from_camera]
    poses = np.array(list(model.model_from_camera.values()))
    stamps_ns = np.array([stored.stamp_ns for stored in placed])
    fit = _inertial_fit(stamps_ns, poses, samples, rig, is_stereo, settings)

    has_scale = is_stereo or (fit is not None and fit.scale_sigma <= config.max_scale_sigma)
    scale = (fit.scale if fit else 1.0) if has_scale else _NOMINAL_DEPTH_M / model.depth
    up = fit.up if fit else np.mean(-poses[:, :3, 1], axis=0)  # images are mostly upright
    poses[:, :3, 3] = (poses[:, :3, 3] - poses[0, :3, 3]) * scale
    bodies = make_pose(upright(up), np.zeros(3)) @ poses @ invert(rig.cameras[0].body_from_camera)
    frames = [
        PosedFrame(s.stamp_ns, body, rig.cameras[: len(s.names)], s.names, s.decode)
        for s, body in zip(placed, bodies, strict=True)
    ]
    return Reconstruction(frames, has_scale, is_stereo, fit, samples)


def _check_stereo(keyframes: list[SfmFrame], pairs: list[Pair]) -> bool:
    """Whether there are stereo pairs, which must then agree with their calibration."""
    taken = sum(len(keyframe.features) > 1 for keyframe in keyframes)
    matched = sum(pair.first[0] == pair.second[0] for pair in pairs)
    if matched < taken / 2:
        raise MapError(
            f"only {matched} of {taken} stereo pairs agree with the calibration: check it with "
            "`gmmloc check`, or use one camera with --set input.stereo=false"
        )
    return taken > 0


def _consistent_model(
    keyframes: list[SfmFrame], pairs: list[Pair], cameras: tuple[Camera, ...], settings: SfmSettings
) -> Model:
    """A loop between two places that look alike tears the path, so then all loops are dropped."""
    model = solve_poses(keyframes, pairs, cameras)
    if _path_breaks(model, keyframes, pairs, cameras[0], settings):
        near = [p for p in pairs if p.second[0] - p.first[0] <= settings.sequential_pairs]
        model = solve_poses(keyframes, near, cameras)
        if torn := _path_breaks(model, keyframes, near, cameras[0], settings):
            raise MapError(
                f"structure from motion found no consistent path: it breaks at {torn[0]}; check "
                "the calibration, and record with sideways motion rather than turns on the spot"
            )
        logger.warning("some places look alike, so no loops were closed and the map may drift")
    count = len(model.model_from_camera)
    if count < max(settings.min_registered * len(keyframes), _LEAST_KEYFRAMES):
        raise MapError(
            f"structure from motion joined only {count} of {len(keyframes)} keyframes: record more "
            "slowly, with more overlap and with sideways motion"
        )
    if count < 0.9 * len(keyframes):
        logger.warning(
            "only %d of %d keyframes could be joined into the map", count, len(keyframes)
        )
    return model


def _path_breaks(
    model: Model,
    keyframes: list[SfmFrame],
    pairs: list[Pair],
    camera: Camera,
    settings: SfmSettings,
) -> list[str]:
    """The images whose poses contradict most of their matches with the keyframe before."""
    poses, torn = model.model_from_camera, []
    for pair in pairs:
        rows, matches = (pair.first[0], pair.second[0]), pair.geometry.inlier_matches
        is_sure = len(matches) >= 4 * settings.min_matches
        if rows[1] - rows[0] == 1 and is_sure and all(row in poses for row in rows):
            first, second = (
                camera.unproject(keyframes[row].features[0].pixels[column])
                for row, column in zip(rows, matches.T, strict=True)
            )
            tolerance = 2 * settings.match_error_px / camera.focal_px
            motion = invert(poses[rows[1]]) @ poses[rows[0]]
            if rays_meet(motion, first, second, tolerance).mean() < 0.5:
                torn.append(keyframes[rows[1]].stored.names[0])
    return torn


def _inertial_fit(
    stamps_ns: Array,
    poses: Array,
    samples: list[ImuSample],
    rig: Rig,
    is_stereo: bool,
    settings: Settings,
) -> InertialFit | None:
    if not samples:
        return None
    try:
        fit = fit_inertial(stamps_ns, poses, samples, rig, is_stereo, settings)
    except MapError as error:
        logger.warning("the IMU gives neither gravity nor scale: %s", error)
        return None
    if not fit.scale_sigma <= settings.sfm.max_scale_sigma:
        logger.warning("the IMU gives no scale: the flight has too little acceleration")
    return fit
