"""The rotations worth trying between the visual structure and the scan."""

import numpy as np

from gmmloc_ros.arrays import Array
from gmmloc_ros.geometry.poses import exp_rotation
from gmmloc_ros.mapping.landmarks.normals import fit_normals
from gmmloc_ros.maps.mixture import Mixture

_HEADINGS = np.radians(np.arange(0, 360, 5))
_ALIKE_RAD = np.radians(8)
_DIRECTIONS = 3
_NORMALS = 600
_KEPT = 72
_UP = np.array([0.0, 0.0, 1.0])


def level_rotations() -> Array:
    """Rotations (R, 3, 3) to every heading."""
    return _rotations_about(_UP)


def free_rotations(points: Array, mixture: Mixture) -> Array:
    """Rotations (R, 3, 3) that best lay the normals of the points (N, 3) along the scan's."""
    areas = mixture.sigmas_m[:, 1] * mixture.sigmas_m[:, 2]
    drawn = np.random.default_rng(0).choice(len(areas), _NORMALS, p=areas / areas.sum())
    ours, theirs = fit_normals(points)[:_NORMALS].astype(float), mixture.normals[drawn]
    rotations = np.concatenate(
        [
            _rotations_about(target) @ _frame(target) @ _frame(sign * source).T
            for source in _main_directions(ours)
            for target in _main_directions(theirs)
            for sign in (1, -1)
        ]
    )
    # The root keeps one large floor from outvoting the walls.
    scores = [
        np.sqrt(_likeness(ours[::3] @ turn.T, theirs).mean(axis=1)).mean() for turn in rotations
    ]
    waiting = rotations[np.argsort(scores, kind="stable")[::-1]]
    kept: list[Array] = []
    while len(waiting) and len(kept) < _KEPT:
        kept.append(waiting[0])
        waiting = waiting[np.einsum("nij,ij->n", waiting, kept[-1]) < 1 + 2 * np.cos(_ALIKE_RAD)]
    return np.array(kept)


def _main_directions(normals: Array) -> list[Array]:
    """The axes that most normals lie along, well apart from each other."""
    directions: list[Array] = []
    while len(normals) and len(directions) < _DIRECTIONS:
        likeness = _likeness(normals, normals)
        weights = likeness[likeness.sum(axis=1).argmax()]
        directions.append(np.linalg.eigh((normals.T * weights) @ normals)[1][:, 2])
        normals = normals[abs(normals @ directions[-1]) < np.cos(3 * _ALIKE_RAD)]
    return directions


def _likeness(first: Array, second: Array) -> Array:
    """(N, M): 1 for parallel axes, falling with the angle between them."""
    cosines = first.astype(np.float32) @ second.astype(np.float32).T
    return np.maximum(1 - (1 - cosines**2) / np.float32(2 * _ALIKE_RAD) ** 2, 0) ** 2


def _rotations_about(axis: Array) -> Array:
    return np.array([exp_rotation(axis * heading) for heading in _HEADINGS])


def _frame(axis: Array) -> Array:
    """A rotation that takes z to the axis."""
    side = np.cross(axis, np.eye(3)[abs(axis).argmin()])
    side /= np.linalg.norm(side)
    return np.column_stack([side, np.cross(axis, side), axis])
