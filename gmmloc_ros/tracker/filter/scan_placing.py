"""Taking in the place, and the scale, at which a survey fits the scan."""

from dataclasses import replace

import numpy as np

from gmmloc_ros.arrays import Array, Pose
from gmmloc_ros.geometry.poses import adjoint, invert
from gmmloc_ros.geometry.rig import Rig
from gmmloc_ros.tracker.filter import layout as at
from gmmloc_ros.tracker.filter.map_update import placed
from gmmloc_ros.tracker.filter.state import FilterState, Residuals
from gmmloc_ros.tracker.filter.temporal_landmarks import OFF_SCAN, SEEDED
from gmmloc_ros.tracker.filter.view import body_at_image


def placed_at(
    state: FilterState,
    given: Rig,
    stamp_ns: int,
    map_from_body: Pose,
    covariance: Array,
    up: Array | None,
) -> FilterState:
    """With the body at an image known in the map to a `covariance` (6, 6). `up` is the map's."""
    exposed = body_at_image(state, given, stamp_ns)
    state = placed(state, exposed.world_from_body @ invert(map_from_body), up)
    jacobian = exposed.jacobian.copy()
    jacobian[:, at.PLACEMENT] = -np.eye(6)
    jacobian = adjoint(invert(exposed.world_from_body)) @ jacobian
    whitened = np.linalg.solve(np.linalg.cholesky(covariance), jacobian)
    return state.updated(state.innovation(Residuals(whitened, np.zeros(6))))


def trusted(state: FilterState) -> FilterState:
    """With all landmarks vouching for the map pose."""
    verdicts = state.landmarks.on_scan  # an earlier placement's refusals mean nothing now
    landmarks = state.landmarks._replace(
        placed=np.ones(len(verdicts), bool),
        on_scan=np.where(verdicts == OFF_SCAN, SEEDED, verdicts),
    )
    return replace(state, landmarks=landmarks)


def rescaled(state: FilterState, factor: float, given: Rig) -> FilterState:
    """With all that the first camera has flown and seen grown by a factor, about that camera."""
    centre = (state.body.world_from_body @ given.cameras[0].body_from_camera)[:3, 3]
    anchors, landmarks = state.anchors.copy(), state.landmarks
    anchors[:, :3, 3] = centre + factor * (anchors[:, :3, 3] - centre)
    # A shift's error goes with its pose's turn about the world's origin, which is not the centre.
    change = np.eye(len(state.covariance))
    lever = (1 - factor) * np.cross(np.eye(3), centre)
    for first in [at.POSE.start, *range(at.FIXED, state.first_range, 6)]:
        change[first + 3 : first + 6, first : first + 6] = np.hstack([lever, factor * np.eye(3)])
    change[at.VELOCITY] *= factor
    change[state.first_range :] /= factor
    return replace(
        state,
        body=replace(state.body, velocity=factor * state.body.velocity),
        anchors=anchors,
        landmarks=landmarks._replace(
            inverse_ranges=landmarks.inverse_ranges / factor,
            sweeps=landmarks.sweeps * np.repeat([1, factor], 3),
        ),
        covariance=change @ state.covariance @ change.T,
    )
