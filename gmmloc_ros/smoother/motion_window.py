"""The fixed-lag window over poses, velocities and biases. What leaves it is marginalized."""

from collections import deque
from collections.abc import Iterable
from typing import NamedTuple

import gtsam
import numpy as np
from gtsam.symbol_shorthand import B, V, X

from gmmloc_ros.arrays import Array, Pose
from gmmloc_ros.estimation.inertial import to_bias
from gmmloc_ros.messages import Keyframe
from gmmloc_ros.smoother.factors import start_priors

_STATE_SIZE = 15


class _Member(NamedTuple):
    """`factors` are on this keyframe's state alone, and `link` joins it to the one before."""

    number: int
    factors: list[gtsam.NonlinearFactor]
    link: gtsam.NonlinearFactor | None

    @property
    def keys(self) -> tuple[int, int, int]:
        return X(self.number), V(self.number), B(self.number)


class MotionWindow:
    """Keyframes are numbered from 0, and joined by the IMU."""

    def __init__(self, first: Keyframe, factors: list[gtsam.NonlinearFactor], size: int) -> None:
        self._members = deque([_Member(0, start_priors(0, first) + factors, None)])
        self._values, self._size = gtsam.Values(), size
        self._insert(0, first, first.bias)

    @property
    def newest(self) -> int:
        return self._members[-1].number

    @property
    def poses(self) -> list[Pose]:
        return [self._values.atPose3(X(member.number)).matrix() for member in self._members]

    @property
    def velocity(self) -> Array:
        return self._values.atVector(V(self.newest))

    @property
    def bias(self) -> Array:
        return self._values.atConstantBias(B(self.newest)).vector()

    def add(
        self, keyframe: Keyframe, link: gtsam.NonlinearFactor, factors: list[gtsam.NonlinearFactor]
    ) -> None:
        """Take in the keyframe numbered `newest + 1`, and optimize."""
        self._insert(self.newest + 1, keyframe, self.bias)
        self._members.append(_Member(self.newest + 1, factors, link))
        if len(self._members) > self._size:
            self._marginalize()
        graph = _graph(f for member in self._members for f in [*member.factors, member.link])
        params = gtsam.LevenbergMarquardtParams()
        params.setMaxIterations(1)  # each member starts near its optimum, and gets many turns
        params.setOrdering(_ordering(self._members))
        self._values = gtsam.LevenbergMarquardtOptimizer(graph, self._values, params).optimize()

    def _insert(self, number: int, keyframe: Keyframe, bias: Array) -> None:
        self._values.insert(X(number), gtsam.Pose3(keyframe.map_from_body))
        self._values.insert(V(number), keyframe.velocity)
        self._values.insert(B(number), to_bias(bias))

    def _marginalize(self) -> None:
        """Replace the oldest state by what its factors say of the next."""
        oldest, second = self._members.popleft(), self._members.popleft()
        gone, kept, ordering = oldest.keys, second.keys, _ordering([oldest, second])
        linear = _graph([*oldest.factors, second.link]).linearize(self._values)
        triangle = np.asarray(np.linalg.qr(linear.augmentedJacobian(ordering), "r"))
        rows = triangle[_STATE_SIZE : 2 * _STATE_SIZE, _STATE_SIZE:]
        pose, velocity, bias, target = np.split(rows, [6, 9, 15], axis=1)
        noise = gtsam.noiseModel.Unit.Create(_STATE_SIZE)
        factor = gtsam.JacobianFactor(
            kept[0], pose, kept[1], velocity, kept[2], bias, target[:, 0], noise
        )
        prior = gtsam.LinearContainerFactor(factor, self._values)
        self._members.appendleft(_Member(second.number, [*second.factors, prior], None))
        for key in gone:
            self._values.erase(key)


def _ordering(members: Iterable[_Member]) -> gtsam.Ordering:
    """Oldest first, which is the best for a chain."""
    ordering = gtsam.Ordering()
    for member in members:
        for key in member.keys:
            ordering.push_back(key)
    return ordering


def _graph(factors: Iterable[gtsam.NonlinearFactor | None]) -> gtsam.NonlinearFactorGraph:
    graph = gtsam.NonlinearFactorGraph()
    for factor in factors:
        if factor is not None:
            graph.add(factor)
    return graph
