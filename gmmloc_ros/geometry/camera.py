"""A calibrated camera, and where it sits on the body."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.polynomial.polynomial import polyval

from gmmloc_ros.arrays import Array, Pose
from gmmloc_ros.errors import InputError
from gmmloc_ros.geometry.lens import project_points, unproject_pixels

MAX_IMAGE_SIDE_PX = 16384
COEFFICIENT_COUNTS = {"radtan": (4, 5), "rational": (8,), "equidistant": (4,)}


@dataclass(frozen=True, eq=False)
class Camera:
    """`intrinsics` are fx, fy, cx, cy, and `distortion` is in OpenCV's order for the model."""

    model: str
    width: int
    height: int
    intrinsics: tuple[float, ...]
    distortion: tuple[float, ...]
    body_from_camera: Pose = field(default_factory=lambda: np.eye(4))

    def __post_init__(self) -> None:
        if self.model not in COEFFICIENT_COUNTS:
            known = ", ".join(COEFFICIENT_COUNTS)
            raise InputError(f"camera model '{self.model}' is not supported; use one of {known}")
        if len(self.distortion) not in COEFFICIENT_COUNTS[self.model]:
            wanted = " or ".join(map(str, COEFFICIENT_COUNTS[self.model]))
            raise InputError(
                f"{self.model} takes {wanted} distortion coefficients, not {len(self.distortion)}"
            )
        if not (0 < self.width <= MAX_IMAGE_SIDE_PX and 0 < self.height <= MAX_IMAGE_SIDE_PX):
            raise InputError(
                f"image size {self.width}x{self.height} is outside the limit of "
                f"{MAX_IMAGE_SIDE_PX} pixels a side"
            )
        finite = np.isfinite([*self.intrinsics, *self.distortion]).all()
        if len(self.intrinsics) != 4 or not finite or min(self.intrinsics[:2]) <= 0:
            raise InputError("a camera needs finite fx, fy, cx, cy and distortion, with fx, fy > 0")

    @property
    def focal_px(self) -> float:
        return (self.intrinsics[0] + self.intrinsics[1]) / 2

    @cached_property
    def lens(self) -> Array:
        """The parameters as the flat array that compiled code takes."""
        coefficients = np.pad(np.array(self.distortion, float), (0, 8 - len(self.distortion)))
        is_fisheye = self.model == "equidistant"
        limit = np.cos(_largest_angle(coefficients, is_fisheye))
        return np.array(
            [*self.intrinsics, *coefficients, is_fisheye, self.width, self.height, limit], float
        )

    def project(self, points: Array) -> Array:
        """Pixels (N, 2) of points (N, 3) in the camera frame; NaN for those it cannot image."""
        return self.project_with_jacobians(points)[0]

    def project_with_jacobians(self, points: Array) -> tuple[Array, Array]:
        """As `project`, with each pixel's derivative (N, 2, 3) by its point."""
        return project_points(self.lens, np.array(points, float, order="C"))

    def unproject(self, pixels: Array) -> Array:
        """Unit bearings (N, 3) of pixels (N, 2); NaN where the model has no ray."""
        return unproject_pixels(self.lens, np.array(pixels, float, order="C"))

    def contains(self, pixels: Array, margin_px: float = 0.0) -> Array:
        """Which of the pixels (N, 2) lie in the image."""
        u, v = pixels[:, 0], pixels[:, 1]
        right, bottom = self.width - 1 - margin_px, self.height - 1 - margin_px
        return (u >= margin_px) & (v >= margin_px) & (u <= right) & (v <= bottom)

    def check_size(self, image: Array, name: str = "the image") -> None:
        if image.shape != (self.height, self.width):
            size = "x".join(map(str, image.shape[::-1]))
            raise InputError(
                f"{name} is {size}, but its calibration is for {self.width}x{self.height}"
            )

    def to_dict(self) -> dict[str, Any]:
        return {
            "model": self.model,
            "width": int(self.width),
            "height": int(self.height),
            "intrinsics": [float(value) for value in self.intrinsics],
            "distortion": [float(value) for value in self.distortion],
            "body_from_camera": self.body_from_camera.tolist(),
        }

    @classmethod
    def from_dict(cls, fields: dict[str, Any]) -> "Camera":
        return cls(
            fields["model"],
            int(fields["width"]),
            int(fields["height"]),
            tuple(map(float, fields["intrinsics"])),
            tuple(map(float, fields["distortion"])),
            np.array(fields["body_from_camera"], float).reshape(4, 4),
        )


def _largest_angle(k: Array, is_fisheye: bool) -> float:
    """The angle from the axis up to which the image radius keeps growing."""
    angles = np.radians(np.arange(0.0, 120.0 if is_fisheye else 85.0, 0.1))
    if is_fisheye:
        radii = angles * polyval(angles**2, [1, *k[:4]])
    else:
        r = np.tan(angles)
        radii = r * polyval(r**2, [1, k[0], k[1], k[4]]) / polyval(r**2, [1, *k[5:]])
    folds = np.flatnonzero(~(np.diff(radii) > 0))
    return float(angles[folds[0] if len(folds) else -1])
