"""Which images of a recording to match, and the matches that agree with one relative pose."""

from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import numpy as np

from gmmloc_ros.arrays import Array
from gmmloc_ros.config.sfm import SfmSettings
from gmmloc_ros.errors import InputError
from gmmloc_ros.features.base import Describer, Features
from gmmloc_ros.features.matching import match_mutual
from gmmloc_ros.geometry.camera import Camera
from gmmloc_ros.geometry.poses import invert, skew
from gmmloc_ros.io.colmap.cameras import PIXEL_SHIFT, camera_to_colmap, pose_to_colmap
from gmmloc_ros.mapping.pairing import rays_meet
from gmmloc_ros.mapping.sfm.keyframes import SfmFrame
from gmmloc_ros.progress import Progress

_VOCABULARY_SAMPLES = 50_000
_RANSAC_TRIALS = 500


@dataclass(frozen=True)
class Pair:
    """Two images, each as (keyframe, camera), and COLMAP's `TwoViewGeometry` between them."""

    first: tuple[int, int]
    second: tuple[int, int]
    geometry: Any


def match_frames(
    keyframes: list[SfmFrame],
    cameras: tuple[Camera, ...],
    describer: Describer,
    settings: SfmSettings,
    pool: Executor,
    progress: Progress,
) -> list[Pair]:
    """Each stereo pair, and the first camera's sequential and retrieved pairs."""
    similarity = describer.extractor.min_similarity

    def match(job: tuple[tuple[int, int], tuple[int, int]]) -> Pair | None:
        (a, camera_a), (b, camera_b) = job
        first, second = keyframes[a].features[camera_a], keyframes[b].features[camera_b]
        matches = np.column_stack(match_mutual(first.descriptors, second.descriptors, similarity))
        least = settings.min_matches * (1 if b - a <= settings.sequential_pairs else 2)
        if len(matches) < least:
            return None
        if a == b:
            geometry = _verify_stereo(cameras, first, second, matches, settings)
        else:
            geometry = _verify_motion(cameras[0], first, second, matches, settings)
        is_verified = len(geometry.inlier_matches) >= least
        return Pair(first=job[0], second=job[1], geometry=geometry) if is_verified else None

    steps = range(1, settings.sequential_pairs + 1)
    chosen = {(a, a + step) for step in steps for a in range(len(keyframes) - step)}
    chosen |= _retrieve(_describe_globally(keyframes, describer, pool, progress), settings)
    jobs = [((a, 0), (b, 0)) for a, b in sorted(chosen)]
    jobs += [((a, 0), (a, 1)) for a, keyframe in enumerate(keyframes) if len(keyframe.features) > 1]
    pairs = []
    for done, pair in enumerate(pool.map(match, jobs)):
        pairs += [pair] if pair else []
        progress("Matching keyframes", done + 1, len(jobs))
    return pairs


def _describe_globally(
    keyframes: list[SfmFrame], describer: Describer, pool: Executor, progress: Progress
) -> Array:
    """A global descriptor (S, G) of each keyframe's first image."""
    stride = max(
        sum(len(keyframe.features[0].pixels) for keyframe in keyframes) // _VOCABULARY_SAMPLES, 1
    )
    samples = np.concatenate([keyframe.features[0].descriptors[::stride] for keyframe in keyframes])
    vocabulary = describer.retrieval.fit_vocabulary(samples)
    global_descriptors = []
    for keyframe in keyframes:
        frame = keyframe.stored.decode()
        if frame is None:
            raise InputError(f"{keyframe.stored.names[0]} changed while the map was being built")
        global_descriptors.append(
            describer.retrieval.describe(frame.images[0], keyframe.features[0], vocabulary)
        )
        progress("Finding loops", len(global_descriptors), len(keyframes))
    return np.array(global_descriptors)


def _retrieve(global_descriptors: Array, settings: SfmSettings) -> set[tuple[int, int]]:
    """The most similar keyframes, each from another pass: a match rules out its own neighbours."""
    pairs, reach = set(), settings.sequential_pairs
    for keyframe, whole in enumerate(global_descriptors):
        scores = global_descriptors @ whole
        scores[max(keyframe - reach, 0) : keyframe + reach + 1] = -np.inf
        for _ in range(settings.retrieved_pairs):
            other = int(scores.argmax())
            if np.isfinite(scores[other]):
                pairs.add((min(keyframe, other), max(keyframe, other)))
                scores[max(other - 1, 0) : other + 2] = -np.inf
    return pairs


def _verify_motion(
    camera: Camera, first: Features, second: Features, matches: Array, settings: SfmSettings
) -> Any:
    import pycolmap

    options = pycolmap.TwoViewGeometryOptions(detect_watermark=False)
    options.ransac.max_error, options.ransac.random_seed = settings.match_error_px, 0
    options.ransac.min_num_trials, options.ransac.max_num_trials = 20, _RANSAC_TRIALS
    model = camera_to_colmap(camera, 1)
    pixels = first.pixels + PIXEL_SHIFT, second.pixels + PIXEL_SHIFT
    return pycolmap.estimate_calibrated_two_view_geometry(
        model, pixels[0], model, pixels[1], matches, options
    )


def _verify_stereo(
    cameras: tuple[Camera, ...],
    first: Features,
    second: Features,
    matches: Array,
    settings: SfmSettings,
) -> Any:
    """The calibration gives the relative pose, so nothing is estimated."""
    import pycolmap

    right_from_left = invert(cameras[1].body_from_camera) @ cameras[0].body_from_camera
    left = cameras[0].unproject(first.pixels[matches[:, 0]])
    right = cameras[1].unproject(second.pixels[matches[:, 1]])
    agrees = rays_meet(right_from_left, left, right, settings.match_error_px / cameras[1].focal_px)
    geometry = pycolmap.TwoViewGeometry()
    geometry.config = pycolmap.TwoViewGeometryConfiguration.CALIBRATED
    geometry.E = skew(right_from_left[:3, 3]) @ right_from_left[:3, :3]
    geometry.cam2_from_cam1 = pose_to_colmap(right_from_left)
    geometry.inlier_matches = matches[agrees].astype(np.uint32)
    return geometry
