"""A map's report: what it covers, how it fits its scan, and where it is weak."""

from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

from gmmloc_ros.arrays import Array
from gmmloc_ros.config.scan import ScanSettings
from gmmloc_ros.mapping.scan.surface import Surface
from gmmloc_ros.maps.hybrid import Map
from gmmloc_ros.report.page import Table, write_page
from gmmloc_ros.report.scene import SceneFrame
from gmmloc_ros.runs.files import REPORT
from gmmloc_ros.runs.report_data import sample_scan, thinned_rows

_COVERED_M = 0.4  # a surface this near a landmark is covered
_WEAK_LANDMARKS = 90  # a changed room leaves a third of them, and a fix needs 30
_VIEW_LINE_SHARE = 0.04  # of the scene's radius
_SECTORS = 8


def write_map_report(map: Map, folder: Path, summary: Table, settings: ScanSettings) -> Path:
    """Write `report.html` into a map's folder. It is no part of the map or of its checksum."""
    structure = map.structure
    scan = sample_scan(map)
    rows = thinned_rows(len(structure.landmark_points))
    landmarks = structure.landmark_points[rows]
    missed = structure.landmark_misses[rows] > 0
    off_scan, bare = np.zeros(len(rows), bool), np.zeros(len(scan), bool)
    if map.mixture is not None and not structure.is_empty:
        off_scan = Surface(map.mixture).nearest(landmarks).distances >= settings.on_surface_m
        bare = KDTree(structure.landmark_points).query(scan)[0] > _COVERED_M
    poses = structure.keyframe_poses
    weak = np.diff(structure.keyframe_starts) < _WEAK_LANDMARKS
    frame = SceneFrame(np.concatenate([landmarks, scan, poses[:, :3, 3]]), np.array(map.up))

    findings = ["This map holds only a scan."]
    if not structure.is_empty:
        findings = [_headings(poses, frame), _weak_keyframes(weak)]
        if len(scan):
            findings.append(f"Landmarks cover {1 - bare.mean():.0%} of the scanned surface.")
        if missed.any():
            findings.append(
                f"Later flights looked in vain for {missed.mean():.0%} of the landmarks."
            )
    data = {
        "title": f"Map {folder.resolve().name}",
        "findings": findings,
        "tables": [summary],
        "radius": frame.radius_m,
        "scan": frame.points(scan[~bare]),
        "bare": frame.points(scan[bare]),
        "landmarks": frame.points(landmarks[~off_scan & ~missed]),
        "off_scan": frame.points(landmarks[off_scan & ~missed]),
        "missed": frame.points(landmarks[missed]),
        "keyframes": frame.points(_view_lines(poses[~weak], frame.radius_m)),
        "weak": frame.points(_view_lines(poses[weak], frame.radius_m)),
    }
    return write_page(folder / REPORT, "map", data)


def _headings(map_from_cameras: Array, frame: SceneFrame) -> str:
    x, y, _ = (map_from_cameras[:, :3, 2] @ frame.axes).T
    sectors = np.rint(np.arctan2(y, x) / (2 * np.pi) * _SECTORS) % _SECTORS
    if (faced := len(np.unique(sectors))) == _SECTORS:
        return "The keyframes face every heading."
    return (
        f"The keyframes face {faced} of {_SECTORS} headings. A drone that starts facing another "
        "may not be found."
    )


def _weak_keyframes(weak: Array) -> str:
    if not weak.any():
        return f"Every keyframe observes at least {_WEAK_LANDMARKS} landmarks."
    return (
        f"{weak.sum()} of {len(weak)} keyframes observe fewer than {_WEAK_LANDMARKS} landmarks. "
        "Map those places again, slowly and moving sideways, or give them texture."
    )


def _view_lines(map_from_cameras: Array, radius_m: float) -> Array:
    """For each pose its origin, a point ahead of it, and NaN to end the line: (3 K, 3)."""
    origins = map_from_cameras[:, :3, 3]
    ahead = origins + _VIEW_LINE_SHARE * radius_m * map_from_cameras[:, :3, 2]
    return np.stack([origins, ahead, origins * np.nan], axis=1).reshape(-1, 3)
