"""The stage that gives new features a depth from the scan, and finds surveys in it."""

import logging

import numpy as np

from gmmloc_ros.arrays import Array, Pose
from gmmloc_ros.association.casting import cast_rays
from gmmloc_ros.association.planes import planes_of_hits
from gmmloc_ros.association.projection import project_mixture
from gmmloc_ros.config import Settings
from gmmloc_ros.config.scan import SeederSettings
from gmmloc_ros.estimation import calibration as cal
from gmmloc_ros.geometry.camera import Camera
from gmmloc_ros.geometry.rig import Rig
from gmmloc_ros.maps.hybrid import Map
from gmmloc_ros.maps.mixture import MAD_TO_SIGMA, Mixture
from gmmloc_ros.maps.structure import VisualStructure
from gmmloc_ros.messages import Placement, SeedRequest, Seeds, Survey

_log = logging.getLogger(__name__)
_PROBES = 2000
_LEAST_PROBES = 20


class Seeder:
    """Keeps nothing between requests."""

    def __init__(self, map: Map, rig: Rig, settings: Settings) -> None:
        self._mixture = map.mixture
        self._rig = rig
        self._settings = settings.seeder
        self._least_sigma_m = settings.seeder.floor_m
        self._placer = None
        if map.mixture is not None and map.structure.is_empty:
            from gmmloc_ros.seeder.placer import Placer  # slow to load, and seldom needed

            self._placer = Placer(map.mixture, np.array(map.up), settings)
        elif map.mixture is not None:
            misfit = _misfit_m(map.structure, map.mixture, settings.seeder)
            self._least_sigma_m = max(self._least_sigma_m, misfit)
            if misfit > settings.seeder.max_sigma_m:
                _log.warning("the map's landmarks do not lie on its scan, so the scan is not used")

    def warm_up(self) -> None:
        """Load the compiled code."""
        centre = np.array([self._rig.cameras[0].intrinsics[2:]])
        self.seed(SeedRequest(0, 0, np.eye(4), np.zeros(cal.SIZE), np.zeros(1, np.int64), centre))
        if self._placer is not None:
            self._placer.warm_up()

    def place(self, survey: Survey) -> Placement:
        """Only a map with nothing but a scan is searched."""
        return Placement.not_found(survey) if self._placer is None else self._placer.place(survey)

    def seed(self, request: SeedRequest) -> Seeds:
        """The features whose rays meet a scanned surface squarely enough, and where they do."""
        if self._mixture is None:
            ids = request.ids[:0]
            nowhere = np.empty((0, 3))
            return Seeds(request.epoch, request.stamp_ns, ids, nowhere, nowhere, np.empty(0))
        mixture = self._mixture
        settings = self._settings
        camera = cal.calibrated_cameras(self._rig, request.calibration)[0]
        pose = request.map_from_body @ camera.body_from_camera
        rays = camera.unproject(request.pixels) @ pose[:3, :3].T
        components = associate(mixture, camera, pose, request.pixels, rays, settings)
        planes = planes_of_hits(mixture, pose[:3, 3], rays, components, settings)
        points = pose[:3, 3] + planes.ranges_m[:, None] * rays[planes.rows]
        sigmas = np.hypot(planes.sigmas_m, self._least_sigma_m)
        sure = sigmas <= settings.max_sigma_m
        return Seeds(
            request.epoch,
            request.stamp_ns,
            ids=request.ids[planes.rows[sure]],
            points=points[sure],
            normals=planes.normals[sure],
            sigmas_m=sigmas[sure],
        )


def associate(
    mixture: Mixture,
    camera: Camera,
    map_from_camera: Pose,
    pixels: Array,
    rays: Array,
    settings: SeederSettings,
) -> Array:
    """The Gaussian (N,) of each pixel (N, 2) and its ray in the map, by the chosen method."""
    if settings.method == "projection":
        return project_mixture(mixture, camera, map_from_camera, pixels, rays, settings)[0]
    return cast_rays(mixture, map_from_camera[:3, 3], rays, settings)[0]


def _misfit_m(structure: VisualStructure, mixture: Mixture, settings: SeederSettings) -> float:
    """How far the scan is from the surfaces that the map's best landmarks lie on, as a sigma.

    Seeds inherit this, so a scan in another frame, or one that no landmark confirms, gives none.
    """
    count = len(structure.landmark_points)
    rows = np.arange(0, count, 1 + count // _PROBES)
    variances = np.einsum("nii->n", structure.landmark_covariances[rows])
    rows = rows[np.argsort(variances)[: len(rows) // 2]]
    starts = structure.keyframe_poses[structure.patch_keyframes[rows], :3, 3]
    offsets = structure.landmark_points[rows] - starts
    ranges = np.linalg.norm(offsets, axis=1)
    rays = offsets / np.maximum(ranges, 1e-9)[:, None]
    components = cast_rays(mixture, starts, rays, settings)[0]
    planes = planes_of_hits(mixture, starts, rays, components, settings)
    if len(planes.rows) < _LEAST_PROBES:
        return np.inf
    cosines = np.einsum("ni,ni->n", planes.normals, rays[planes.rows])
    return MAD_TO_SIGMA * float(np.median(abs((planes.ranges_m - ranges[planes.rows]) * cosines)))
