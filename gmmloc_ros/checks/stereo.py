"""Whether stereo pairs agree with their calibration, or would with the cameras exchanged."""

from collections.abc import Sequence

import cv2
import numpy as np

from gmmloc_ros.arrays import Array, Image
from gmmloc_ros.checks.findings import Findings
from gmmloc_ros.geometry.camera import Camera
from gmmloc_ros.geometry.poses import invert

_FEATURES = 1000
_MAX_RATIO = 0.7
_MIN_MATCHES = 50
_MAX_ERROR_PX = 3.0
_MIN_AGREEMENT = 0.5


def check_stereo(
    pairs: Sequence[tuple[Image, ...]], cameras: Sequence[Camera], findings: Findings
) -> None:
    matches = np.concatenate([np.empty((0, 2, 2)), *(_matches(*pair) for pair in pairs)])
    if len(matches) < _MIN_MATCHES:
        findings.warnings.append(
            "the stereo calibration was not checked: the images share too little"
        )
        return
    given = _agreement(matches[:, 0], matches[:, 1], *cameras)
    swapped = _agreement(matches[:, 1], matches[:, 0], *cameras)
    findings.facts["stereo"] = {"matches": len(matches), "agreement": given, "if_swapped": swapped}
    findings.summary.append(f"Stereo: {given:.0%} of {len(matches)} matches fit the calibration")
    if swapped > max(_MIN_AGREEMENT, 2 * given):
        findings.add_problem(
            "cameras_swapped",
            "the two cameras are swapped: exchange the image folders or topics, or their "
            "calibrations",
        )
    elif given < _MIN_AGREEMENT:
        findings.add_problem(
            "stereo_wrong",
            f"only {given:.0%} of stereo matches fit the calibration; an extrinsic may be inverted "
            "or wrong, the images rectified, or the cameras not synchronized",
        )


def _matches(first: Image, second: Image) -> Array:
    """Pixels (N, 2, 2) in the two images, found with no use of the calibration."""
    orb = cv2.ORB.create(_FEATURES, nlevels=2, fastThreshold=10)
    (points_a, a), (points_b, b) = (
        orb.detectAndCompute(cv2.equalizeHist(image), None) for image in (first, second)
    )
    if min(len(points_a), len(points_b)) < 2:
        return np.empty((0, 2, 2))
    pixels = [
        (points_a[best.queryIdx].pt, points_b[best.trainIdx].pt)
        for best, runner_up in cv2.BFMatcher(cv2.NORM_HAMMING).knnMatch(a, b, k=2)
        if best.distance < _MAX_RATIO * runner_up.distance
    ]
    return np.array(pixels).reshape(-1, 2, 2)


def _agreement(pixels_a: Array, pixels_b: Array, a: Camera, b: Camera) -> float:
    """The share of matches whose rays lie in one plane with the baseline, and do not diverge."""
    a_from_b = invert(a.body_from_camera) @ b.body_from_camera
    rays_a, rays_b = a.unproject(pixels_a), b.unproject(pixels_b) @ a_from_b[:3, :3].T
    normals = np.cross(rays_a, a_from_b[:3, 3])
    normals /= np.linalg.norm(normals, axis=1, keepdims=True) + 1e-12
    off_plane_px = np.abs((normals * rays_b).sum(axis=1)) * a.focal_px
    disparity_px = (np.cross(rays_b, rays_a) * normals).sum(axis=1) * a.focal_px
    return float(np.mean((off_plane_px < _MAX_ERROR_PX) & (disparity_px > -1)))
