"""Describes scans, mixtures, trajectories and COLMAP models."""

from dataclasses import asdict
from pathlib import Path

import numpy as np

from gmmloc_ros.arrays import Array
from gmmloc_ros.checks.findings import Findings
from gmmloc_ros.checks.timing import Timing
from gmmloc_ros.config.inputs import InputSettings
from gmmloc_ros.io.colmap.files import load_model
from gmmloc_ros.io.scans.clouds import load_scan, read_gmm, scan_format
from gmmloc_ros.io.text.stamps import format_seconds
from gmmloc_ros.io.trajectories.files import read_with_layout

_MAX_SPEED_M_S = 100.0


def check_scan(path: Path, settings: InputSettings) -> Findings:
    scan = load_scan(path, settings)
    form = scan_format(path)
    points = scan.points
    findings = Findings("scan", {"format": form, "points": len(points)})
    findings.summary.append(f"Scan: {form}, {len(points):,} points")
    if scan.triangles:
        findings.facts |= {"triangles": scan.triangles, "area_m2": scan.area_m2}
        findings.summary.append(
            f"Mesh: sampled from {scan.triangles:,} triangles, {scan.area_m2:.1f} m2 of surface"
        )
    _describe_extent(points, findings)
    return findings


def check_mixture(path: Path) -> Findings:
    means, _ = read_gmm(path)
    findings = Findings("mixture", {"components": len(means)})
    findings.summary.append(f"Mixture: {len(means):,} components")
    _describe_extent(means, findings)
    return findings


def check_trajectory(path: Path) -> Findings:
    trajectory, layout = read_with_layout(path)
    timing = Timing.of(trajectory.stamps_ns)
    positions = trajectory.map_from_body[:, :3, 3]
    steps_m = np.linalg.norm(np.diff(positions, axis=0), axis=1)
    facts = {"poses": len(trajectory), "timing": asdict(timing), "length_m": float(steps_m.sum())}
    findings = Findings("trajectory", facts, [f"Trajectory: {timing}, {steps_m.sum():.1f} m long"])
    if not len(trajectory):
        findings.warnings.append(f"{path} has no poses")
        return findings
    findings.facts |= {"start_ns": int(trajectory.stamps_ns[0]), "layout": layout}
    findings.summary.append(f"Read as: {layout}")
    findings.summary.append(f"First stamp: {format_seconds(trajectory.stamps_ns[0])} s")
    _describe_extent(positions, findings)
    if timing.duration_s and (speed := steps_m.sum() / timing.duration_s) > _MAX_SPEED_M_S:
        findings.warnings.append(f"the mean speed is {speed:.0f} m/s; is it in metres and seconds?")
    return findings


def check_colmap(folder: Path) -> Findings:
    model = load_model(folder)
    models = sorted({camera.model.name for camera in model.cameras.values()})
    facts = {"images": model.num_images(), "points": model.num_points3D(), "camera_models": models}
    line = f"COLMAP model: {facts['images']} images, {facts['points']} points, {', '.join(models)}"
    return Findings("colmap", facts, [line])


def _describe_extent(points: Array, findings: Findings) -> None:
    low, high = points.min(axis=0), points.max(axis=0)
    findings.facts |= {"min": low.tolist(), "max": high.tolist()}
    spans = (f"{axis} {a:.3f} to {b:.3f}" for axis, a, b in zip("xyz", low, high, strict=True))
    findings.summary.append(f"Extent: {', '.join(spans)}")
