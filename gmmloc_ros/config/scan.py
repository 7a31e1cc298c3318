"""Settings of the geometric structure and its use."""

from typing import Literal

from pydantic import Field

from gmmloc_ros.config.section import Section


class ScanSettings(Section):
    spacing_m: float = Field(0.03, ge=0.002)
    """The scan is thinned to one point in each cube of this side."""
    stray_factor: float = Field(3.0, gt=1)
    """A point is stray if its neighbours are this many times further apart than is usual."""
    piece_m: float = Field(1.0, gt=0)
    """Side of the cubes that are fitted one by one."""
    component_points: int = Field(100, ge=20)
    """Thinned points for each Gaussian, before those on edges are split."""
    voxel_m: float = Field(0.1, ge=0.01, le=10)
    """Side of the hashed voxels."""
    on_surface_m: float = Field(0.05, gt=0)
    """A landmark this close to the scan lies on it."""
    min_on_surface: float = Field(0.6, ge=0, le=1)
    """Least share of the landmarks on the scan, for the two to be in one frame."""
    correct_poses: bool = True
    """Bend a map from given poses onto the scan if its landmarks miss it."""
    max_misfit: float = Field(2.5, gt=0)
    """They miss it if their median distance is over this many sigmas of their and its noise."""
    max_rival: float = Field(0.9, gt=0)
    """Registration is refused if another placement scores this share of the best one."""


class SeederSettings(Section):
    method: Literal["ray_casting", "projection"] = "ray_casting"
    """How a feature finds its Gaussian."""
    gate: float = Field(2.8, gt=0, le=3)
    """Largest Mahalanobis distance between a ray and a Gaussian that it hits."""
    min_range_m: float = Field(0.15, ge=0)
    """Surfaces nearer than this are not seen."""
    max_range_m: float = Field(30.0, gt=0, le=1000)
    """Rays end here."""
    min_incidence_deg: float = Field(8.0, gt=0, lt=90)
    """A ray that meets its surface at a flatter angle gives no seed."""
    flatness: float = Field(0.35, gt=0, le=1)
    """A Gaussian is a plane if its thickness is less than this share of its width."""
    floor_m: float = Field(0.001, gt=0)
    """Error of a perfectly flat Gaussian's plane."""
    max_sigma_m: float = Field(0.1, gt=0)
    """No seed is made on a surface that is less certain than this."""
    start_m: float = Field(0.3, gt=0)
    """How far off `--start` may be, in a map that has only a scan."""
    start_deg: float = Field(10.0, gt=0, lt=180)
    """How far off its attitude may be."""
    min_lead: float = Field(2.5, gt=0)
    """Sigmas by which a place in the scan must lead every other, in landmarks that lie on it."""
