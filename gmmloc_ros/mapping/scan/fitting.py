"""From a laser scan to the mixture, and how well the landmarks lie on it."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from gmmloc_ros.arrays import Array
from gmmloc_ros.config import Settings
from gmmloc_ros.config.scan import ScanSettings
from gmmloc_ros.errors import MapError
from gmmloc_ros.io.scans.clouds import read_gmm, read_scan
from gmmloc_ros.mapping.scan.gaussians import fit_piece, settle, within_reach
from gmmloc_ros.mapping.scan.points import cut_into_pieces, drop_strays, thin
from gmmloc_ros.mapping.scan.surface import Surface
from gmmloc_ros.mapping.work.spool import Stored
from gmmloc_ros.mapping.work.workshop import Workshop
from gmmloc_ros.maps.mixture import Mixture, principal_axes
from gmmloc_ros.maps.structure import VisualStructure
from gmmloc_ros.maps.voxels import hash_mixture, member_voxels
from gmmloc_ros.progress import Progress, silent

_log = logging.getLogger(__name__)
_PIECE_COMPONENTS = 30  # fitting costs points times components
_POINTS_PER_STEP = 50_000  # fewer are fitted sooner than a process starts


@dataclass(frozen=True)
class ScanFit:
    """The landmarks' median distance from the scan, and the share of them that lie on it."""

    landmarks: int
    median_m: float
    on_surface: float
    in_one_frame: bool


class _Fitted(NamedTuple):
    means: Array
    covariances: Array


class _Settled(NamedTuple):
    """Gaussians as `hash_mixture` takes them. The `voxels` (E, 3) of each end at its `ends`."""

    means: Array
    sigmas: Array
    axes: Array
    outlines: Array
    voxels: Array
    ends: Array


def mixture_from_file(
    path: Path, settings: Settings, progress: Progress = silent, folder: Path | None = None
) -> Mixture:
    """Fit a point cloud, or take the Gaussians of a `.gmm` file as they are.

    The work is kept in `folder`, and what is there already is not done again.
    """
    progress("Reading the scan", 0, 0)
    if Path(path).suffix.lower() == ".gmm":
        means, covariances = read_gmm(path)
        return hash_mixture(means, *principal_axes(covariances), settings.scan.voxel_m)
    with Workshop(settings, progress, folder) as work:
        thinned = _thinned(read_scan(path, settings.input), settings.scan, work)
        return work.spool.keep(_mixture, thinned, settings.scan, work).load()


def fit_mixture(points: Array, settings: Settings, progress: Progress = silent) -> Mixture:
    """Thin points (N, 3), drop the strays, fit them piece by piece, and hash the Gaussians."""
    with Workshop(settings, progress, None) as work:
        return _mixture(_thinned(points, settings.scan, work), settings.scan, work)


def measure_fit(
    structure: VisualStructure, mixture: Mixture, settings: ScanSettings | None = None
) -> ScanFit:
    """How well the landmarks lie on the scan. Warns if the two are not in one frame."""
    settings = settings or ScanSettings()
    distances = Surface(mixture).nearest(structure.landmark_points).distances
    median, share = float(np.median(distances)), float(np.mean(distances < settings.on_surface_m))
    fit = ScanFit(len(distances), median, share, share >= settings.min_on_surface)
    if not fit.in_one_frame:
        _log.warning(
            f"the scan and the poses are not in one frame: only {share:.0%} of the landmarks lie "
            f"within {100 * settings.on_surface_m:g} cm of the scan, and half are over "
            f"{median:.2f} m from it. Check the scan's units and frame, or give --initial-transform"
        )
    return fit


def _thinned(points: Array, settings: ScanSettings, work: Workshop) -> Stored[Array]:
    work.progress("Thinning the scan", 0, 0)
    return work.spool.keep(thin, points, settings.spacing_m)


def _mixture(thinned: Stored[Array], settings: ScanSettings, work: Workshop) -> Mixture:
    points = work.spool.keep(_without_strays, thinned, settings, work)
    fitted = [batch for batch in _fit_all(points.load(), settings, work) if len(batch.means)]
    if not fitted:
        raise MapError(
            f"the scan has no surface: too few points lie within {settings.piece_m:g} m of each "
            "other. Is it in metres? For a sparse scan, raise scan.piece_m"
        )
    steps = _with_their_points(fitted, points, settings)
    stored = work.each_in_processes("Settling the scan", _settle, steps, len(fitted))
    work.progress("Hashing the scan", 0, 0)
    means, sigmas, axes, outlines = (
        np.concatenate([batch.part(name).load() for batch in stored])
        for name in ("means", "sigmas", "axes", "outlines")
    )
    batches = (batch.load() for batch in stored)
    members = (own for batch in batches for own in np.split(batch.voxels, batch.ends[:-1]))
    return hash_mixture(means, sigmas, axes, settings.voxel_m, outlines, members)


def _without_strays(points: Stored[Array], settings: ScanSettings, work: Workshop) -> Array:
    return drop_strays(points.load(), settings.stray_factor, work.workers)


def _fit_all(points: Array, settings: ScanSettings, work: Workshop) -> list[_Fitted]:
    if not len(points):
        return []
    size = settings.component_points
    pieces = cut_into_pieces(points, settings.piece_m, _PIECE_COMPONENTS * size)
    per_step = -(-len(pieces) // (1 + len(points) // _POINTS_PER_STEP))
    steps = [(pieces[start : start + per_step], size) for start in range(0, len(pieces), per_step)]
    stored = work.each_in_processes("Fitting the scan", _fit, steps, len(steps))
    return [batch.load() for batch in stored]


def _fit(pieces: list[Array], component_points: int) -> _Fitted:
    from sklearn import mixture  # noqa: F401  Loaded now, so that its threads are limited too.
    from threadpoolctl import threadpool_limits

    with threadpool_limits(1):
        fitted = [fit_piece(piece, component_points) for piece in pieces]
    return _Fitted(*map(np.concatenate, zip(*fitted, strict=True)))


def _with_their_points(
    fitted: list[_Fitted], points: Stored[Array], settings: ScanSettings
) -> Iterator[tuple[_Fitted, list[Array], ScanSettings]]:
    tree = KDTree(points.load(), balanced_tree=False)
    for batch in fitted:
        gaussians = zip(*batch, strict=True)
        yield batch, [within_reach(tree, *each, settings.spacing_m) for each in gaussians], settings


def _settle(fitted: _Fitted, around: list[Array], settings: ScanSettings) -> _Settled:
    settled = [settle(*each, settings.spacing_m) for each in zip(around, *fitted, strict=True)]
    means, sigmas, axes, outlines = map(np.array, zip(*settled, strict=True))
    voxels = list(member_voxels(means, sigmas, axes, settings.voxel_m, outlines))
    ends = np.cumsum([len(own) for own in voxels])
    return _Settled(means, sigmas, axes, outlines, np.concatenate(voxels), ends)
