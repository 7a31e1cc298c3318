"""Whether the images have the distortion that their calibration states."""

from collections.abc import Sequence
from dataclasses import replace

import cv2
import numpy as np

from gmmloc_ros.arrays import Array
from gmmloc_ros.checks.findings import Findings
from gmmloc_ros.checks.image_motion import CornerTracks
from gmmloc_ros.geometry.camera import Camera

_BARRELS = (-0.15, -0.3)
_GAPS = (3, 5, 9)  # in images
_MIN_FLOW = 0.015  # of the image's width
_MIN_MATCHES = 25
_MIN_PAIRS = 20
_MIN_GAIN = 0.08
_SIGMAS = 3.0


def check_distortion(tracks: Sequence[CornerTracks], camera: Camera, findings: Findings) -> bool:
    """False if another distortion fits the tracks clearly better.

    Two views fit a fundamental matrix, whatever the focal length, only once lines are straight.
    """
    pairs = [pair for each in tracks for pair in _pairs(each, camera)]
    is_plain = camera.model in ("radtan", "rational") and abs(camera.distortion[0]) < 0.02
    intrinsics = (camera.focal_px, camera.focal_px, *camera.intrinsics[2:])
    lenses = [("radtan", 0.0)]
    if is_plain:
        lenses = [*(("radtan", k1) for k1 in _BARRELS), ("equidistant", 0.0)]
    others = [
        replace(camera, model=model, intrinsics=intrinsics, distortion=(k1, k1 * k1, 0.0, 0.0))
        for model, k1 in lenses
    ]
    errors_px = np.array([_errors_px(pair, [camera, *others]) for pair in pairs])
    errors_px = errors_px[np.isfinite(errors_px).all(axis=1)] if len(pairs) else errors_px
    if len(errors_px) < _MIN_PAIRS:
        return True
    gains = np.log(errors_px[:, :1] / errors_px[:, 1:])
    best = gains[:, np.argmax(gains.mean(axis=0))]
    findings.facts["distortion"] = {
        "epipolar_error_px": float(np.median(errors_px[:, 0])),
        "ratio_with_another_lens": float(np.exp(-best.mean())),
    }
    if best.mean() < max(_MIN_GAIN, _SIGMAS * best.std() / np.sqrt(len(best))):
        return True
    if is_plain:
        findings.add_problem(
            "images_distorted",
            "the images have a barrel distortion, but their calibration has none; it seems to be "
            "that of the rectified images, so record those or give the raw camera's",
        )
    else:
        findings.add_problem(
            "images_rectified",
            "the images seem to be rectified, but their calibration has a distortion; record the "
            "raw images, or give the projection matrix with no distortion",
        )
    return False


def _pairs(tracks: CornerTracks, camera: Camera) -> list[Array]:
    """Matches (2, N, 2) a few images apart, where the view has moved enough."""
    count = len(tracks.pixels)
    pairs = [tracks.pixels[[i, i + gap]] for gap in _GAPS for i in range(0, count - gap, gap)]
    flows_px = (np.median(np.linalg.norm(pair[1] - pair[0], axis=1)) for pair in pairs)
    return [pair for pair, px in zip(pairs, flows_px, strict=True) if px > _MIN_FLOW * camera.width]


def _errors_px(pair: Array, cameras: Sequence[Camera]) -> list[float]:
    """For each lens, the typical distance from the epipolar lines, in pixels of the image."""
    rays = np.array([[camera.unproject(pixels) for pixels in pair] for camera in cameras])
    rays = rays[:, :, (rays[..., 2] > 0.2).all(axis=(0, 1))]
    if rays.shape[2] < _MIN_MATCHES:
        return [np.nan] * len(cameras)
    errors_px = []
    for camera, (first, second) in zip(cameras, rays / rays[..., 2:], strict=True):
        matrix, _ = cv2.findFundamentalMat(first[:, :2], second[:, :2], cv2.FM_LMEDS)
        if matrix is None or matrix.shape != (3, 3):
            return [np.nan] * len(cameras)
        errors_px.append(_refined_error_px(matrix, first, second, camera))
    return errors_px


def _refined_error_px(matrix: Array, first: Array, second: Array, camera: Camera) -> float:
    """Reweighted eight-point steps on Sampson's error, for points (N, 3) on the plane z = 1."""
    by_pixel = [
        np.linalg.inv(camera.project_with_jacobians(each)[1][:, :, :2]) for each in (first, second)
    ]
    products = (second[:, :, None] * first[:, None]).reshape(-1, 9)
    for _ in range(8):
        lines = (second @ matrix)[:, None, :2], (first @ matrix.T)[:, None, :2]
        slopes = np.concatenate([a @ b for a, b in zip(lines, by_pixel, strict=True)], axis=2)
        rows = products / (np.linalg.norm(slopes, axis=(1, 2))[:, None] + 1e-15)
        errors_px = np.abs(rows @ matrix.ravel())
        weights = 1 / np.sqrt(1 + (errors_px / (2 * np.median(errors_px) + 1e-9)) ** 2)
        matrix = np.linalg.svd(rows * weights[:, None], full_matrices=False)[2][-1].reshape(3, 3)
    return float(np.percentile(errors_px, 70)) + 1e-6
