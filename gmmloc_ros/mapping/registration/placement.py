"""Placing a visual structure in the scan's frame, or saying why that cannot be done."""

import logging
from typing import NamedTuple

import numpy as np

from gmmloc_ros.arrays import Array
from gmmloc_ros.config import Settings
from gmmloc_ros.errors import InputError, MapError
from gmmloc_ros.geometry.poses import log_rotation, make_pose, transform
from gmmloc_ros.mapping.registration.bundle import bend_onto, place, same_frames
from gmmloc_ros.mapping.registration.fit import Icp, LandmarkSample, scale_of
from gmmloc_ros.mapping.registration.rotations import free_rotations, level_rotations
from gmmloc_ros.mapping.registration.search import CELL, rough_placements
from gmmloc_ros.mapping.scan.surface import Surface
from gmmloc_ros.maps.mixture import Mixture
from gmmloc_ros.maps.structure import VisualStructure
from gmmloc_ros.progress import Progress, silent

_log = logging.getLogger(__name__)
_SAMPLE, _QUICK_SAMPLE, _LEAST_SAMPLE = 3000, 400, 100
_SHORTLIST, _FINALISTS = 60, 8
_DISTINCT = 0.06  # radii of the structure between two placements that are not the same
_UNEXPLAINED = 2 / 3
_SLIDE = 0.2  # radii by which the best placement is pushed, to see whether it comes back
_GUESS_RAD, _GUESS_RADII = np.radians(25), 0.5  # how wrong an initial transform may be
_LEVEL_RAD = np.radians(5)


class Scored(NamedTuple):
    score: float
    placement: Array


def register(
    structure: VisualStructure,
    mixture: Mixture,
    *,
    has_scale: bool,
    has_gravity: bool,
    initial: Array | None = None,
    settings: Settings,
    progress: Progress = silent,
) -> VisualStructure:
    """The structure in the scan's frame, adjusted to its surfaces.

    `has_gravity` says that the structure's z is up, as the scan's must then be. `initial` (4, 4)
    is a rough scan from structure, with or without a scale, that picks one of several placements.
    """
    guess = None if initial is None else _as_similarity(initial)
    sample, surface = LandmarkSample.of(structure, _SAMPLE), Surface(mixture)
    if len(sample.points) < _LEAST_SAMPLE:
        raise MapError(f"{len(sample.points)} distinct landmarks are too few to place in the scan")
    icp = Icp(sample, surface, has_scale, settings)
    rotations = level_rotations() if has_gravity else free_rotations(sample.points, mixture)
    found = _refine(rough_placements(sample, mixture, rotations, has_scale, progress), sample, icp)
    start = structure.keyframe_poses[structure.keyframe_stamps_ns.argmin(), :3, 3]
    if guess is None:
        best = _sole_best(found, start, settings)
    else:
        best = _guessed(guess, found, start, sample, icp, settings)
    _log.info(f"placed in the scan at scale {scale_of(best.placement):.4f}, score {best.score:.2f}")
    if has_gravity and best.placement[2, 2] < np.cos(_LEVEL_RAD) * scale_of(best.placement):
        _log.warning("the scan's z axis is not up: level the scan, or the IMU cannot be used in it")
    leaders = same_frames(structure) if has_scale else np.arange(len(structure.keyframe_poses))
    return bend_onto(place(structure, best.placement), leaders, surface, settings, progress)


def _refine(rough: Array, sample: LandmarkSample, icp: Icp) -> list[Scored]:
    """The distinct placements that the rough ones lead to, best first."""
    shortlist = rough[_distinct(rough, sample, 2.5 * CELL, _SHORTLIST)]
    quick = [icp.align(placement, 1.5 * CELL, _QUICK_SAMPLE) for placement in shortlist]
    finalists = _ranked(quick, sample, icp, _QUICK_SAMPLE)
    pushed = _pushed(finalists[0].placement, sample)
    placements = [icp.align(placement, 1.5 * CELL) for placement in pushed]
    placements += [icp.align(placement, CELL / 2) for _, placement in finalists]
    return _ranked(placements, sample, icp, None)


def _ranked(
    placements: list[Array], sample: LandmarkSample, icp: Icp, count: int | None
) -> list[Scored]:
    scored = [Scored(icp.score(placement, count), placement) for placement in placements]
    scored.sort(key=lambda candidate: -candidate.score)
    ordered = np.array([candidate.placement for candidate in scored])
    return [scored[row] for row in _distinct(ordered, sample, _DISTINCT, _FINALISTS)]


def _distinct(placements: Array, sample: LandmarkSample, radii: float, most: int) -> list[int]:
    """The first rows that lie apart from all earlier ones."""
    waiting = np.arange(len(placements))
    kept: list[int] = []
    while len(waiting) and len(kept) < most:
        kept.append(int(waiting[0]))
        waiting = waiting[sample.apart(placements[kept[-1]], placements[waiting]) > radii]
    return kept


def _pushed(placement: Array, sample: LandmarkSample) -> list[Array]:
    """A placement moved along each axis. In a corridor, or before one wall, it stays moved."""
    steps = np.vstack([np.eye(3), -np.eye(3)]) * _SLIDE * sample.radius * scale_of(placement)
    return [make_pose(np.eye(3), step) @ placement for step in steps]


def _sole_best(found: list[Scored], start: Array, settings: Settings) -> Scored:
    best = found[0]
    if best.score < settings.scan.min_on_surface:
        raise MapError(
            f"the images fit nowhere in the scan: at best {best.score:.0%} of the landmarks lie on "
            "it. Check that it shows this place, in metres with z up, or give --initial-transform"
        )
    if len(found) > 1 and _is_rival(found[1], best, settings):
        first, second = (_describe(candidate, start) for candidate in found[:2])
        raise MapError(
            "two placements in the scan fit alike, as in a bare or symmetric room; choose with "
            f"--initial-transform. Either {first}, or {second}"
        )
    return best


def _is_rival(other: Scored, best: Scored, settings: Settings) -> bool:
    """A lead counts only if it also explains much of what the other leaves unexplained."""
    close = other.score >= settings.scan.max_rival * best.score
    return close or 1 - best.score > _UNEXPLAINED * (1 - other.score)


def _guessed(
    guess: Array,
    found: list[Scored],
    start: Array,
    sample: LandmarkSample,
    icp: Icp,
    settings: Settings,
) -> Scored:
    """The placement at the guess, unless it fits badly or clearly worse than another."""
    pulled = icp.align(guess, 2 * CELL)
    candidates = [Scored(icp.score(pulled), pulled), *found]
    best = max(candidates, key=lambda candidate: candidate.score)
    for candidate in candidates:
        fits = candidate.score >= settings.scan.min_on_surface
        if (
            fits
            and _is_rival(candidate, best, settings)
            and _is_near(guess, candidate.placement, start, sample)
        ):
            return candidate
    raise MapError(
        f"the images do not fit the scan near the initial transform ({candidates[0].score:.0%} of "
        f"the landmarks). At best {_describe(best, start)}"
    )


def _is_near(guess: Array, placement: Array, start: Array, sample: LandmarkSample) -> bool:
    """Whether both start the recording at about one place and attitude, at whatever scale."""
    turn = guess[:3, :3].T @ placement[:3, :3] / (scale_of(guess) * scale_of(placement))
    gap = np.linalg.norm(transform(guess, start) - transform(placement, start))
    reach = _GUESS_RADII * sample.radius * scale_of(placement)
    return bool(np.linalg.norm(log_rotation(turn)) < _GUESS_RAD and gap < reach)


def _describe(candidate: Scored, start: Array) -> str:
    x, y, z = transform(candidate.placement, start)
    numbers = " ".join(f"{value:.4f}" for value in candidate.placement.ravel())
    return f"{candidate.score:.0%} fit, starting at ({x:.2f}, {y:.2f}, {z:.2f}), with '{numbers}'"


def _as_similarity(matrix: Array) -> Array:
    """The nearest exact similarity to a matrix that was typed with few digits."""
    matrix = np.asarray(matrix, float)
    if (
        matrix.shape == (4, 4)
        and (abs(matrix) < 1e12).all()
        and np.allclose(matrix[3], [0, 0, 0, 1])
    ):
        left, scales, right = np.linalg.svd(matrix[:3, :3])
        if scale_of(matrix) > 1e-6 and scales[0] < 1.1 * scales[2]:
            return make_pose(left @ right * scales.mean(), matrix[:3, 3])
    raise InputError("the initial transform is not a 4x4 rotation and shift, with at most a scale")
