"""Settings of the relocalizer."""

from pydantic import Field

from gmmloc_ros.config.section import Section


class RelocalizerSettings(Section):
    candidates: int = Field(10, ge=1)
    """Keyframes retrieved for an image."""
    rounds: int = Field(2, ge=1)
    """How often so many more are chosen by the votes of single features, if those fail."""
    voted_keyframes: int = Field(600, ge=1)
    """Most keyframes, the nearest by global descriptor, among which the features vote."""
    quick_share: float = Field(0.4, gt=0, le=1)
    """Share of the image, about its middle, that is described for the first attempt."""
    max_backoff_s: float = Field(8.0, ge=0)
    """Longest time for which a tracker gets only first attempts, after the others have failed."""
    ransac_error_px: float = Field(5.0, gt=0)
    """Largest reprojection error of a descriptor match that supports a pose."""
    min_matches: int = Field(12, ge=4)
    """Descriptor matches that must support a pose before it is checked against the patches."""
    min_inliers: int = Field(30, ge=6)
    """Aligned patches that must confirm a fix."""
    min_support: float = Field(0.45, ge=0, le=1)
    """Least share of the image regions with mapped landmarks that must confirm a fix."""
    min_close_support: float = Field(0.2, ge=0, le=1)
    """`relocalize` also takes this share, weighed by how closely each region agrees, if solid."""
    solid_regions: float = Field(4.0, gt=0)
    """Such regions off any one plane, which could be a poster's copy, that make a fix solid."""
    clear_support: float = Field(0.55, ge=0, le=1)
    """Share of confirmed regions at which the search for a better place ends."""
    quick_support: float = Field(0.65, ge=0, le=1)
    """The same after the first attempt, weighed by how closely each region agrees."""
    max_rival: float = Field(0.7, gt=0)
    """No fix if another place is confirmed by this share of as many regions."""
    max_sigma_m: float = Field(0.05, gt=0)
    """Largest position sigma of a fix, apart from the map's own error."""
