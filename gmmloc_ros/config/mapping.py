"""Settings of the visual structure."""

from pydantic import Field

from gmmloc_ros.config.section import Section


class MappingSettings(Section):
    keyframe_distance_m: float = Field(0.25, ge=0)
    """A frame is a keyframe unless an earlier one is within this distance and the angle."""
    keyframe_angle_deg: float = Field(12.0, ge=0)
    """See `keyframe_distance_m`."""
    pairs: int = Field(6, ge=1)
    """Neighbours that each image picks to match descriptors with."""
    corners: int = Field(500, ge=50)
    """Best features of each image that may become landmarks. The map's size goes with it."""
    views: int = Field(20, ge=2)
    """Images in which each landmark's patch is looked for."""
    min_observations: int = Field(4, ge=2)
    """Observations that a landmark needs; fewer, down to 2, where few keyframes face it."""
    min_parallax_deg: float = Field(1.0, gt=0)
    """Least angle between a landmark's rays."""
    max_depth_sigma: float = Field(0.02, gt=0)
    """Largest sigma of a landmark, as a share of its range."""
    match_error_px: float = Field(5.0, gt=0)
    """Largest error of a descriptor match under the given poses."""
    max_error_px: float = Field(1.0, gt=0)
    """Largest reprojection error of an observation in the finished map."""
    pose_sigma_m: float = Field(0.01, gt=0)
    """First guess of the given positions' error. The build then measures it."""
    pose_sigma_deg: float = Field(0.3, gt=0)
    """First guess of the given attitudes' error."""
    firmness: float = Field(25.0, gt=0)
    """The given positions are held this many times tighter than their measured noise."""
    offset_deg: float = Field(0.5, gt=0)
    """Given poses are corrected if the images show them to be turned by more than this."""
    offset_m: float = Field(0.05, gt=0)
    """Likewise if they are of a point further than this from the IMU."""
    offset_s: float = Field(0.008, gt=0)
    """Likewise if their clock is further than this from the camera's."""
    covisible_landmarks: int = Field(15, ge=1)
    """Shared landmarks that make two keyframes neighbours."""
    held_out_images: int = Field(8, ge=0)
    """Images that a build leaves out of its map and localizes in it, as a check."""
    extend_sigma_m: float = Field(0.03, gt=0)
    """Largest position sigma, relative to the map, of a frame that `map extend` adds."""
    retire_after: int = Field(3, ge=1, le=255)
    """`map extend` drops a landmark that so many flights in a row looked for in vain."""
