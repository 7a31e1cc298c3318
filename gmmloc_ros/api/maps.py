"""Describing and exporting a map."""

import logging
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from gmmloc_ros.api import AnyPath
from gmmloc_ros.config import Settings
from gmmloc_ros.errors import OutputError
from gmmloc_ros.features.base import FeatureSpec
from gmmloc_ros.mapping.scan.fitting import ScanFit, measure_fit
from gmmloc_ros.maps.hybrid import HeldOutResult
from gmmloc_ros.maps.storage import load_map, map_files, read_manifest

_log = logging.getLogger(__name__)
_LANDMARKS = "landmarks.ply"


@dataclass(frozen=True)
class MapInfo:
    """A keyframe is one image. `extent_m` is the box that holds most landmarks, or the scan.

    `position_sigma_m` is the error, along each axis, of the map's frame near its keyframes.
    """

    path: str
    format_version: int
    checksum: str
    bytes: int
    features: FeatureSpec
    cameras: tuple[str, ...]
    keyframes: int
    landmarks: int
    observations: int
    extent_m: tuple[float, ...]
    up: tuple[float, ...]
    position_sigma_m: float
    gaussians: int
    scan_fit: ScanFit | None
    held_out: HeldOutResult | None = None

    def lines(self) -> list[str]:
        """The same for a person to read."""
        spec, fit = self.features, self.scan_fit
        scan = f"{self.gaussians:,} Gaussians" if self.gaussians else "none"
        if fit is not None:
            scan = (
                f"{self.gaussians:,} Gaussians; {fit.on_surface:.0%} of the landmarks lie on them, "
                f"at a median distance of {100 * fit.median_m:.1f} cm"
            )
        rows = {
            "Map": f"{self.path} (format {self.format_version}, {self.bytes / 1e6:.1f} MB)",
            "Features": f"{spec.extractor} (weights {spec.extractor_hash[:12]}), {spec.retrieval}",
            "Cameras": ", ".join(self.cameras),
            "Keyframes": f"{self.keyframes:,}, placed to {100 * self.position_sigma_m:.1f} cm",
            "Landmarks": f"{self.landmarks:,}, with {self.observations:,} observations",
            "Extent": " x ".join(f"{side:.1f}" for side in self.extent_m) + " m",
            "Up": ", ".join(f"{value:.3g}" for value in self.up),
            "Scan": scan,
        }
        if (trial := self.held_out) is not None:
            rows["Trial"] = f"{trial.localized} of {trial.images} left-out images localized"
            if trial.median_m is not None:
                rows["Trial"] += f", a median of {100 * trial.median_m:.1f} cm from their poses"
            if trial.wrong:
                rows["Trial"] += f"; {trial.wrong} in a wrong place"
        if not self.keyframes:
            del rows["Cameras"], rows["Landmarks"]
            rows["Keyframes"] = "none: `map extend` adds those of a flight"
        return [f"{name + ':':<11}{text}" for name, text in rows.items()]


def map_info(map: AnyPath, *, settings: Settings | None = None) -> MapInfo:
    """Check a map and say what it holds."""
    path = Path(map)
    loaded, manifest = load_map(path), read_manifest(path)
    structure, mixture = loaded.structure, loaded.mixture
    points = mixture.means if mixture and structure.is_empty else structure.landmark_points
    low, high = np.percentile(points, [1, 99], axis=0)
    lenses = (f"{camera.model} {camera.width}x{camera.height}" for camera in structure.cameras)
    fit = None
    if mixture is not None and not structure.is_empty:
        fit = measure_fit(structure, mixture, (settings or Settings()).scan)
    return MapInfo(
        path=str(path),
        format_version=manifest["format_version"],
        checksum=manifest["checksum"],
        bytes=sum(file.stat().st_size for file in map_files(path)),
        features=loaded.features,
        cameras=tuple(dict.fromkeys(lenses)),
        keyframes=len(structure.keyframe_poses),
        landmarks=len(structure.landmark_points),
        observations=len(structure.observation_landmarks),
        extent_m=tuple((high - low).round(2).tolist()),
        up=loaded.up,
        position_sigma_m=structure.position_sigma_m,
        gaussians=0 if mixture is None else len(mixture),
        scan_fit=fit,
        held_out=loaded.held_out,
    )


def export_map(map: AnyPath, out: AnyPath, *, force: bool = False) -> list[Path]:
    """Write a COLMAP model and landmarks.ply into the folder `out`, and return the files.

    A map with nothing but a scan gives an empty model and cloud.
    """
    from gmmloc_ros.io.colmap.export import write_colmap, write_ply

    structure, folder = load_map(Path(map)).structure, Path(out)
    if structure.is_empty:
        _log.warning(f"{map} holds only a scan, so its export has no images and no landmarks")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".export-", dir=folder) as name:
            staged = Path(name)
            write_colmap(structure, staged)
            write_ply(structure, staged / _LANDMARKS)
            files = [folder / file.name for file in sorted(staged.iterdir())]
            if not force and (taken := [file for file in files if file.exists()]):
                raise OutputError(f"{taken[0]} exists; use --force to replace it")
            return [(staged / file.name).replace(file) for file in files]
    except OSError as error:
        raise OutputError(f"cannot write to {folder}: {error.strerror or error}") from error
