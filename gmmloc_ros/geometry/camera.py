"""A calibrated camera, and where it sits on the body."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from gmmloc_ros.arrays import Array, Pose
from gmmloc_ros.errors import InputError
from gmmloc_ros.geometry import lens as lenses
from gmmloc_ros.geometry.lens import project_points, unproject_pixels

MAX_IMAGE_SIDE_PX = 16384
COEFFICIENT_COUNTS = {
    "radtan": (4, 5),
    "rational": (8,),
    "equidistant": (4,),
    "double_sphere": (2,),
    "eucm": (2,),
    "mei": (5,),
}
UNIFIED_MODELS = {"double_sphere": lenses.DOUBLE_SPHERE, "eucm": lenses.EUCM, "mei": lenses.MEI}
_KINDS = {"equidistant": lenses.EQUIDISTANT, **UNIFIED_MODELS}


@dataclass(frozen=True, eq=False)
class Camera:
    """`intrinsics` are fx, fy, cx, cy, and `distortion` is in OpenCV's order for the model.

    It is xi, alpha for `double_sphere`; alpha, beta for `eucm`; and k1, k2, p1, p2, xi for `mei`.
    """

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
        finite = all(map(math.isfinite, (*self.intrinsics, *self.distortion)))
        if len(self.intrinsics) != 4 or not finite or min(self.intrinsics[:2]) <= 0:
            raise InputError("a camera needs finite fx, fy, cx, cy and distortion, with fx, fy > 0")
        if self._xi <= -1 or (self.model == "eucm" and self.distortion[1] <= 0):
            raise InputError(f"a {self.model} lens needs xi > -1 and beta > 0, where it has them")

    @property
    def _xi(self) -> float:
        place = {"double_sphere": 0, "mei": 4}.get(self.model)
        return 0.0 if place is None else self.distortion[place]

    @property
    def focal_px(self) -> float:
        """Pixels per radian at the centre. In a model with xi, fx and fy are not that."""
        return (self.intrinsics[0] + self.intrinsics[1]) / 2 / (1 + self._xi)

    @cached_property
    def lens(self) -> Array:
        """The parameters as the flat array that compiled code takes."""
        coefficients = (*self.distortion, *[0.0] * 8)[:8]
        kind, size = _KINDS.get(self.model, lenses.PINHOLE), (self.width, self.height)
        lens = np.array([*self.intrinsics, *coefficients, kind, *size, -1.0], float)
        lens[lenses.MAX_ANGLE_COSINE] = math.cos(lenses.largest_angle(lens))
        return lens

    def as_equidistant(self, tolerance_px: float = 1.0) -> "Camera":
        """The equidistant camera that fits this one best, for tools without the unified models."""
        pixels = np.mgrid[0 : self.width - 1 : 40j, 0 : self.height - 1 : 40j].reshape(2, -1).T
        rays = self.unproject(pixels)
        pixels, rays = pixels[rays[:, 2] > 0], rays[rays[:, 2] > 0]
        fx, fy, cx, cy = self.intrinsics
        radii = np.linalg.norm((pixels - (cx, cy)) / (fx, fy), axis=1)
        powers = np.arccos(rays[:, 2:]) ** np.arange(1, 10, 2)
        scale, *rest = map(float, np.linalg.lstsq(powers, radii, rcond=None)[0])
        fitted = replace(
            self,
            model="equidistant",
            intrinsics=(fx * scale, fy * scale, cx, cy),
            distortion=tuple(value / scale for value in rest),
        )
        if not np.linalg.norm(fitted.project(rays) - pixels, axis=1).mean() <= tolerance_px:
            raise InputError(f"no equidistant lens fits this {self.model} one; calibrate as that")
        return fitted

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
