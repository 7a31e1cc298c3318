"""What the stages say to each other.

Messages between stages hold only integers, floats and arrays, so that any transport can carry
them. `epoch` changes whenever the tracker starts afresh: an answer from another epoch is dropped.
`stamp_ns` is the stamp of the image that a message belongs to, on the camera's clock.

A pose's tangent is GTSAM's: rotation first, then translation, both in the body frame.
"""

from dataclasses import dataclass, field
from enum import Enum

import numpy as np

from gmmloc_ros.arrays import Array, Image, Pose


@dataclass(frozen=True)
class ImuSample:
    """`gyro` (3,) in rad/s and `accel` (3,) in m/s², in the body frame, on the IMU's clock."""

    stamp_ns: int
    gyro: Array
    accel: Array


@dataclass(frozen=True)
class Frame:
    """One image for each of the rig's first cameras: one, or a stereo pair."""

    stamp_ns: int
    images: tuple[Image, ...]


@dataclass(frozen=True)
class Query:
    """Tracker to relocalizer: find this image of the first camera in the map.

    The search starts within `hint_radius_m` of `hint` (map from body), and is global if that
    fails or the radius is 0.
    """

    epoch: int
    stamp_ns: int
    image: Image
    hint: Pose
    hint_radius_m: float


@dataclass(frozen=True)
class Fix:
    """Relocalizer to tracker: `landmarks` (N,) of the map, seen at `pixels` (N, 2).

    Every query is answered. With no landmarks the image was not found, and the rest means nothing.
    `covariance` (6, 6) is in the pose's tangent. A fix with `tentative` 1 is the best guess for an
    image that does not convince alone: it is not `found`, and needs other evidence to be used.
    """

    epoch: int
    stamp_ns: int
    map_from_body: Pose
    covariance: Array
    landmarks: Array
    pixels: Array
    tentative: int = 0

    @classmethod
    def not_found(cls, query: Query) -> "Fix":
        landmarks, pixels = np.empty(0, np.int64), np.empty((0, 2))
        return cls(query.epoch, query.stamp_ns, np.eye(4), np.eye(6), landmarks, pixels)

    @property
    def found(self) -> bool:
        return len(self.landmarks) > 0 and not self.tentative


@dataclass(frozen=True)
class SeedRequest:
    """Tracker to seeder: new features `ids` (N,) at `pixels` (N, 2) of the first camera.

    `calibration` (24,) is what the tracker has learnt, as offsets from the rig that was given.
    """

    epoch: int
    stamp_ns: int
    map_from_body: Pose
    calibration: Array
    ids: Array
    pixels: Array


@dataclass(frozen=True)
class Seeds:
    """Seeder to tracker: the features whose rays hit a surface.

    `points` (N, 3) and unit `normals` (N, 3) are in the map. `sigmas_m` (N,) is how far the true
    surface may lie from that plane.
    """

    epoch: int
    stamp_ns: int
    ids: Array
    points: Array
    normals: Array
    sigmas_m: Array


@dataclass(frozen=True)
class Survey:
    """Tracker to seeder: where in the scan are the landmarks `ids` (N,), given in random order?

    Their `points` (N, 3), their `viewpoints` (N, 3) and `up` (3,) are in the body frame.
    `up` is zero with no IMU. `sigmas_m` (N,) are the errors of their ranges, apart from the share
    `scale_sigma` by which all may be wrong. The body is within `hint_radius_m` and `hint_turn_rad`
    of `hint` (map from body), or anywhere if the radius is 0.
    """

    epoch: int
    stamp_ns: int
    ids: Array
    points: Array
    viewpoints: Array
    sigmas_m: Array
    scale_sigma: float
    up: Array
    hint: Pose
    hint_radius_m: float
    hint_turn_rad: float


@dataclass(frozen=True)
class Placement:
    """Seeder to tracker: the pose at which a survey, grown by `scale`, fits the scan.

    `covariance` (6, 6) is in the pose's tangent. The rest are as in `Seeds`, for the landmarks that
    lie on the scan. Every survey is answered, and with no `ids` it was not found.
    """

    epoch: int
    stamp_ns: int
    map_from_body: Pose
    covariance: Array
    scale: float
    ids: Array
    points: Array
    normals: Array
    sigmas_m: Array

    @classmethod
    def not_found(cls, survey: Survey) -> "Placement":
        nothing = survey.ids[:0], np.empty((0, 3)), np.empty((0, 3)), np.empty(0)
        return cls(survey.epoch, survey.stamp_ns, np.eye(4), np.eye(6), 1.0, *nothing)

    @property
    def found(self) -> bool:
        return len(self.ids) > 0

    @property
    def seeds(self) -> Seeds:
        return Seeds(self.epoch, self.stamp_ns, self.ids, self.points, self.normals, self.sigmas_m)


@dataclass(frozen=True)
class Keyframe:
    """Tracker to smoother: the tracker's state at one image, and what it measured there.

    `visual_pose` and `visual_information` (6, 6) stand for the visual factors alone.
    `imu` (M, 7) holds rows of duration, gyro and accel since the keyframe `previous_stamp_ns`, and
    is empty when the IMU is not in use. `imu_noise` (2,) is the gyroscope's density and the
    accelerometer's. `bias` (6,) is the accelerometer's, then the gyroscope's. `calibration` is as
    in a `SeedRequest`.

    The other arrays have a row for each observation: the `cameras` index, `pixels` (N, 2) and
    their `whitening` (N, 2, 2), the landmark's `points` (N, 3), and its id in `temporal_ids` (-1
    for a prior landmark).
    """

    epoch: int
    stamp_ns: int
    previous_stamp_ns: int
    map_from_body: Pose
    velocity: Array
    bias: Array
    calibration: Array
    visual_pose: Pose
    visual_information: Array
    imu: Array
    imu_noise: Array
    cameras: Array
    pixels: Array
    whitening: Array
    points: Array
    temporal_ids: Array


@dataclass(frozen=True)
class Smoothed:
    """From the smoother: the body's `poses` (K, 4, 4) in the map at the window's `stamps_ns` (K,).

    `stamp_ns`, `velocity` and `bias` are the newest keyframe's.
    """

    epoch: int
    stamp_ns: int
    stamps_ns: Array
    poses: Array
    velocity: Array
    bias: Array


class State(str, Enum):
    INITIALIZING = "initializing"
    TRACKING = "tracking"
    COASTING = "coasting"
    LOST = "lost"


class Reason(str, Enum):
    """Why an image has no map pose."""

    NO_FIX = "no_fix"
    FEW_MATCHES = "few_matches"
    UNCONFIRMED = "unconfirmed"
    UNCERTAIN = "uncertain"
    FAR_FROM_MAP = "far_from_map"
    REPEATED_IMAGE = "repeated_image"
    OUT_OF_ORDER = "out_of_order"
    UNREADABLE = "unreadable"
    DROPPED = "dropped"


class Health(str, Enum):
    """Whether there is odometry, and whether vision holds it."""

    NONE = "none"
    GOOD = "good"
    DEAD_RECKONING = "dead_reckoning"


@dataclass(frozen=True)
class Odometry:
    """The body's state in the continuous frame `odom`, whose z is up.

    `velocity` (3,) and its covariance are in odom, `angular_velocity` (3,) and its covariance in
    the body frame, and `covariance` (6, 6) in the pose's tangent. `map_from_odom` is None without
    a map pose. `resets` counts how often odom has started afresh, as it does when time runs back.
    """

    stamp_ns: int
    odom_from_body: Pose
    covariance: Array
    velocity: Array
    velocity_covariance: Array
    angular_velocity: Array
    angular_velocity_covariance: Array
    health: Health
    map_from_odom: Pose | None
    resets: int


@dataclass(frozen=True)
class Motion:
    """The body's state at one moment.

    `velocity` (3,) and `velocity_covariance` (3, 3) are in the map frame, `angular_velocity` (3,)
    in the body frame, and `covariance` (6, 6) in the pose's tangent.
    """

    stamp_ns: int
    map_from_body: Pose
    covariance: Array
    velocity: Array
    velocity_covariance: Array
    angular_velocity: Array


def _no_rows() -> Array:
    return np.empty(0, np.int64)


@dataclass(frozen=True)
class Estimate:
    """The result for one image: a `motion` in the map or the `reason` for none, and the `odometry`.

    `prior_pixels` and `temporal_pixels` (N, 2) are the first camera's matches. `temporal_points`
    (M, 3) are the temporal landmarks in view, in the map. `matched_landmarks` and
    `missed_landmarks` are the map's rows that were found, and looked for in vain. `inertial` says
    that the IMU is used.
    """

    stamp_ns: int
    state: State
    motion: Motion | None
    inertial: bool
    prior_pixels: Array
    temporal_pixels: Array
    temporal_points: Array
    reason: Reason | None = None
    odometry: Odometry | None = None
    matched_landmarks: Array = field(default_factory=_no_rows)
    missed_landmarks: Array = field(default_factory=_no_rows)

    @property
    def health(self) -> Health:
        return Health.NONE if self.odometry is None else self.odometry.health

    @classmethod
    def without_pose(
        cls,
        stamp_ns: int,
        state: State,
        reason: Reason | None = Reason.NO_FIX,
        inertial: bool = False,
        odometry: Odometry | None = None,
    ) -> "Estimate":
        """For an image that is not localized, which counts as coasting while the track holds."""
        state = State.COASTING if state is State.TRACKING else state
        pixels, points = np.empty((0, 2)), np.empty((0, 3))
        return cls(stamp_ns, state, None, inertial, pixels, pixels, points, reason, odometry)


@dataclass(frozen=True)
class Step:
    """All that the tracker has to say after one image."""

    estimate: Estimate
    query: Query | None = None
    seed_request: SeedRequest | None = None
    keyframe: Keyframe | None = None
    survey: Survey | None = None
