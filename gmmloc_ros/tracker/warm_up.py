"""Running each of the tracker's compiled loops once, on a made-up image."""

import numpy as np

from gmmloc_ros.config import Settings
from gmmloc_ros.estimation.measuring import make_pyramid, practice_image
from gmmloc_ros.estimation.pose import Matches, solve_pose
from gmmloc_ros.estimation.reprojection import Optics, isotropic
from gmmloc_ros.geometry.rig import Rig
from gmmloc_ros.io.recordings.png import warm_up_png
from gmmloc_ros.maps.hybrid import Map
from gmmloc_ros.messages import ImuSample
from gmmloc_ros.tracker.estimator import Estimator
from gmmloc_ros.tracker.filter.posterior import posterior
from gmmloc_ros.tracker.vision.capture import Capture

_SAMPLE_NS, _IMAGE_NS, _IMAGES = 10_000_000, 200_000_000, 4


def warm_up(map: Map | None, rig: Rig, settings: Settings) -> None:
    """A vehicle at rest starts its odometry, and looks for the map's landmarks."""
    temporal = settings.temporal.model_copy(update={"enabled": True})
    estimator = Estimator(map, rig, settings.model_copy(update={"temporal": temporal}))
    pyramid, force = make_pyramid(practice_image(rig.cameras[0])), np.array([0, 0, 9.81])
    for stamp_ns in range(0, _IMAGES * _IMAGE_NS, _SAMPLE_NS):
        estimator.imu.samples.add(ImuSample(stamp_ns + rig.time_shift_ns, np.zeros(3), force))
    for stamp_ns in range(0, _IMAGES * _IMAGE_NS, _IMAGE_NS):
        estimator.step(capture := Capture(stamp_ns, (pyramid,)), usable=True)
    if estimator.track is not None:
        posterior(estimator.track.state, rig, capture.stamp_ns, estimator.prior_sigmas)
    if map is not None and not map.structure.is_empty:
        estimator.vision.priors.match_at(capture, estimator.views(capture.stamp_ns), np.eye(4))
    match = Matches.of(np.zeros(1, int), np.ones((1, 3)), np.zeros((1, 2)), isotropic(1, 1.0))
    solve_pose(Optics.of(rig.cameras), match, np.eye(4), None, 1.0)
    rig.cameras[0].project(np.ones((1, 3)))
    warm_up_png()  # a node decodes its images just before it tracks them
