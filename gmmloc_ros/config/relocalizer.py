"""Settings of the relocalizer."""

from pydantic import Field

from gmmloc_ros.config.section import Section


class RelocalizerSettings(Section):
    candidates: int = Field(10, ge=1)
    """Keyframes retrieved for an image."""
    rounds: int = Field(2, ge=1)
    """How often so many are tried, further down the ranking, while none suggests a pose."""
    ransac_error_px: float = Field(5.0, gt=0)
    """Largest reprojection error of a descriptor match that supports a pose."""
    min_matches: int = Field(12, ge=4)
    """Descriptor matches that must support a pose before it is checked against the patches."""
    min_inliers: int = Field(30, ge=6)
    """Aligned patches that must confirm a fix."""
    min_support: float = Field(0.45, ge=0, le=1)
    """Least share of the image regions with mapped landmarks that must confirm a fix."""
    max_rival: float = Field(0.7, gt=0)
    """No fix if another place is confirmed by this share of as many regions."""
    max_sigma_m: float = Field(0.05, gt=0)
    """Largest position sigma of a fix, apart from the map's own error."""
