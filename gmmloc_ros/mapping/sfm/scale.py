"""The last word on scale and gravity, from keyframes that patches have placed."""

from dataclasses import replace

import numpy as np

from gmmloc_ros.config import Settings
from gmmloc_ros.errors import MapError
from gmmloc_ros.geometry.poses import make_pose
from gmmloc_ros.geometry.rig import Rig
from gmmloc_ros.mapping.metric import InertialFit, fit_inertial, upright
from gmmloc_ros.mapping.registration.bundle import place
from gmmloc_ros.mapping.sfm.reconstruction import Reconstruction
from gmmloc_ros.maps.structure import VisualStructure

_SPAN_SHARES = 0.5, 1.0  # finer poses can use the quick accelerations that a long span averages out


def refit_to_imu(
    structure: VisualStructure, found: Reconstruction, rig: Rig, settings: Settings
) -> VisualStructure:
    """The structure scaled and levelled again about its first keyframe, with the error of that.

    The scale's error grows with the distance from there, so its RMS over the keyframes counts.
    """
    if found.fit is None:
        return structure
    first_camera = structure.keyframe_cameras == 0
    stamps_ns, poses = (
        structure.keyframe_stamps_ns[first_camera],
        structure.keyframe_poses[first_camera],
    )
    fits = [
        InertialFit(np.array([0.0, 0.0, 1.0]), 1.0, found.fit.scale_sigma, found.fit.up_sigma_rad)
    ]
    for share in _SPAN_SHARES:
        sfm = settings.sfm.model_copy(update={"imu_span_s": share * settings.sfm.imu_span_s})
        spanned = settings.model_copy(update={"sfm": sfm})
        try:
            fits.append(
                fit_inertial(stamps_ns, poses, found.samples, rig, found.is_stereo, spanned)
            )
        except MapError:
            continue  # the first fit stands
    best = min(fits, key=lambda fit: (fit.scale_sigma, fit.up_sigma_rad))
    linear = best.scale * upright(best.up)
    placed = place(structure, make_pose(linear, -linear @ poses[0, :3, 3]))
    reach_m = np.sqrt(np.mean(placed.keyframe_poses[:, :3, 3] ** 2))
    return replace(
        placed,
        position_sigma_m=float(np.hypot(placed.position_sigma_m, best.scale_sigma * reach_m)),
        rotation_sigma_rad=float(np.hypot(placed.rotation_sigma_rad, best.up_sigma_rad)),
    )
