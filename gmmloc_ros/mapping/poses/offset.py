"""A constant error of poses from another sensor: they are of another frame, or on another clock.

Motion capture follows a marker, not the IMU, and seldom shares the camera's clock. Held to such
poses, a map would bend and lose most of its landmarks.
"""

import logging

import numpy as np
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation

from gmmloc_ros.arrays import Array, Pose
from gmmloc_ros.config.mapping import MappingSettings
from gmmloc_ros.geometry.poses import exp_rotation, invert, local, make_pose
from gmmloc_ros.geometry.trajectory import Trajectory
from gmmloc_ros.maps.mixture import MAD_TO_SIGMA

_log = logging.getLogger(__name__)
_TURN, _SHIFT, _DELAY = _PARTS = slice(0, 3), slice(3, 6), slice(6, 7)
_PRIOR_SIGMAS = np.array([0.1] * 6 + [0.05, 0.05])  # rad, m, s, and the images' relative scale
_LEAST_NOISE = np.array([[1e-4], [3e-4]])  # rad, m
_SIGNIFICANT_SIGMAS = 6.0
_LEAST_FRAMES = 12
_STEP_NS = 5_000_000


class PoseOffset:
    """Learnt from how the images move between keyframes, which no drift of theirs affects.

    A small offset is left in. It may as well be the calibration's, and a map that bends to it
    gives poses nearer to the given ones.
    """

    def __init__(self, poses: Trajectory, settings: MappingSettings) -> None:
        self._poses, self._values = poses, np.zeros(7)
        turn_rad = np.radians(settings.offset_deg)
        self._least = np.array([turn_rad, settings.offset_m, settings.offset_s])

    @property
    def given_from_body(self) -> Pose:
        return make_pose(exp_rotation(self._values[_TURN]), self._values[_SHIFT])

    def corrected(self, stamps_ns: Array) -> Array:
        """The body's poses (F, 4, 4) at images' stamps (F,), each of which has a given pose."""
        return self._delayed(stamps_ns, 0) @ self.given_from_body

    def refit(self, stamps_ns: Array, seen: Array) -> bool:
        """Fit to the poses (F, 4, 4) that the images prefer. Whether that changed much."""
        if len(seen) < _LEAST_FRAMES:
            return False
        values, covariance = self._fit(stamps_ns, seen, np.ones(8, bool))
        free = np.append(self._values != 0, True)
        for part, least in zip(_PARTS, self._least, strict=True):
            chi2 = values[part] @ np.linalg.solve(covariance[part, part], values[part])
            free[part] |= np.linalg.norm(values[part]) > least and chi2 > _SIGNIFICANT_SIGMAS**2
        if not free[:7].any():
            return False
        before, self._values = self._values, self._fit(stamps_ns, seen, free)[0][:7]
        changes = [np.linalg.norm((self._values - before)[part]) for part in _PARTS]
        return bool((changes > self._least / 10).any())

    def discard(self) -> None:
        """Take the given poses as they are."""
        self._values = np.zeros(7)

    def report(self) -> None:
        turn, shift, delay = (self._values[part] for part in _PARTS)
        found = {
            f"turned by {np.degrees(np.linalg.norm(turn)):.1f} degrees": turn,
            f"{100 * np.linalg.norm(shift):.0f} cm from the IMU": shift,
            f"stamped {1e3 * abs(delay[0]):.0f} ms {'late' if delay[0] > 0 else 'early'}": delay,
        }
        if texts := [text for text, values in found.items() if values.any()]:
            _log.warning(
                f"by the images and the calibration, the given poses are {' and '.join(texts)}; "
                "the map is built from corrected poses"
            )

    def _delayed(self, stamps_ns: Array, extra_ns: int) -> Array:
        delay_ns = round(self._values[6] * 1e9) + extra_ns
        return np.array([self._after(stamp, delay_ns) for stamp in stamps_ns.tolist()])

    def _after(self, stamp_ns: int, delay_ns: int) -> Pose:
        """Where the given poses end or have a gap, their last motion goes on."""
        if (pose := self._poses.at(stamp_ns + delay_ns)) is not None:
            return pose
        now, before = self._poses.at(stamp_ns), self._poses.at(stamp_ns - delay_ns)
        assert now is not None
        return now if before is None else now @ invert(before) @ now

    def _fit(self, stamps_ns: Array, seen: Array, free: Array) -> tuple[Array, Array]:
        """The offset and scale (8,), and the covariance of those that are `free`."""
        given = self._delayed(stamps_ns, 0)
        around = zip(*(self._delayed(stamps_ns, ns) for ns in (-_STEP_NS, _STEP_NS)), strict=True)
        twists = np.array([local(*pair) for pair in around]) / (2 * _STEP_NS / 1e9)
        wanted = np.linalg.inv(seen[:-1]) @ seen[1:]
        values = np.append(self._values, 0.0)

        def errors(guess: Array) -> Array:
            values[free] = guess
            poses = given @ _poses_of(twists * (values[6] - self._values[6]))
            poses = poses @ _poses_of(values[None, :6])
            steps = np.linalg.inv(poses[:-1]) @ poses[1:]
            rotations = Rotation.from_matrix(
                steps[:, :3, :3].transpose(0, 2, 1) @ wanted[:, :3, :3]
            )
            shifts = wanted[:, :3, 3] * (1 + values[7]) - steps[:, :3, 3]
            return np.array([rotations.as_rotvec().ravel(), shifts.ravel()])

        def whitened(guess: Array, noise: Array) -> Array:
            return np.append(errors(guess) / noise, guess / _PRIOR_SIGMAS[free])

        guess = values[free]
        for _ in range(2):
            noise = MAD_TO_SIGMA * np.median(abs(errors(guess)), axis=1, keepdims=True)
            fit = least_squares(whitened, guess, loss="soft_l1", args=(noise + _LEAST_NOISE,))
            guess = fit.x
        values[free] = guess
        return values, np.linalg.pinv(fit.jac.T @ fit.jac)


def _poses_of(steps: Array) -> Array:
    """Steps (N, 6) in the tangent, as poses (N, 4, 4)."""
    poses = np.tile(np.eye(4), (len(steps), 1, 1))
    poses[:, :3, :3], poses[:, :3, 3] = Rotation.from_rotvec(steps[:, :3]).as_matrix(), steps[:, 3:]
    return poses
