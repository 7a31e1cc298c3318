"""From a laser scan to the mixture, and how well the landmarks lie on it."""

import logging
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

from gmmloc_ros.arrays import Array
from gmmloc_ros.config import Settings
from gmmloc_ros.config.scan import ScanSettings
from gmmloc_ros.errors import MapError
from gmmloc_ros.io.scans.clouds import read_gmm, read_scan
from gmmloc_ros.mapping.scan.gaussians import fit_piece, settle
from gmmloc_ros.mapping.scan.points import cut_into_pieces, drop_strays, thin
from gmmloc_ros.mapping.scan.surface import Surface
from gmmloc_ros.maps.mixture import Mixture, principal_axes
from gmmloc_ros.maps.structure import VisualStructure
from gmmloc_ros.maps.voxels import hash_mixture
from gmmloc_ros.progress import Progress, silent
from gmmloc_ros.threads import usable_cores

_log = logging.getLogger(__name__)
_PIECE_COMPONENTS = 30  # fitting costs points times components
_POINTS_PER_WORKER = 50_000  # fewer are fitted sooner than a process starts


@dataclass(frozen=True)
class ScanFit:
    """The landmarks' median distance from the scan, and the share of them that lie on it."""

    landmarks: int
    median_m: float
    on_surface: float
    in_one_frame: bool


def mixture_from_file(path: Path, settings: Settings, progress: Progress = silent) -> Mixture:
    """Fit a point cloud, or take the Gaussians of a `.gmm` file as they are."""
    progress("Reading the scan", 0, 0)
    if Path(path).suffix.lower() != ".gmm":
        return fit_mixture(read_scan(path, settings.input), settings, progress)
    means, covariances = read_gmm(path)
    return hash_mixture(means, *principal_axes(covariances), settings.scan.voxel_m)


def fit_mixture(points: Array, settings: Settings, progress: Progress = silent) -> Mixture:
    """Thin points (N, 3), drop the strays, fit them piece by piece, and hash the Gaussians."""
    config = settings.scan
    progress("Thinning the scan", 0, 0)
    points = drop_strays(thin(points, config.spacing_m), config.stray_factor)
    gaussians = _fit_pieces(points, settings, progress) if len(points) else []
    if not gaussians:
        raise MapError(
            f"the scan has no surface: too few points lie within {config.piece_m:g} m of each "
            "other. Is it in metres? For a sparse scan, raise scan.piece_m"
        )
    progress("Hashing the scan", 0, 0)
    tree = KDTree(points, balanced_tree=False)
    settled = [settle(tree, mean, covariance, config.spacing_m) for mean, covariance in gaussians]
    means, sigmas, axes, outlines = map(np.array, zip(*settled, strict=True))
    return hash_mixture(means, sigmas, axes, config.voxel_m, outlines)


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


def _fit_pieces(points: Array, settings: Settings, progress: Progress) -> list[tuple[Array, Array]]:
    from joblib import Parallel, delayed, parallel_config
    from sklearn import mixture  # noqa: F401  Loaded now, so that its threads are limited too.
    from threadpoolctl import threadpool_limits

    size = settings.scan.component_points
    pieces = cut_into_pieces(points, settings.scan.piece_m, _PIECE_COMPONENTS * size)
    workers = min(settings.threads or usable_cores(), 1 + len(points) // _POINTS_PER_WORKER)
    gaussians: list[tuple[Array, Array]] = []
    with threadpool_limits(1), parallel_config("loky", inner_max_num_threads=1):
        run = Parallel(workers, return_as="generator", max_nbytes=None, idle_worker_timeout=2)
        for done, fitted in enumerate(run(delayed(fit_piece)(piece, size) for piece in pieces)):
            gaussians += zip(*fitted, strict=True)
            progress("Fitting the scan", done + 1, len(pieces))
    return gaussians
