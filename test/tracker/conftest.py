"""Flying the real pipeline through simulated events, and judging every pose that it gives."""

from dataclasses import dataclass

import numpy as np
import pytest

from gmmloc_ros.geometry.poses import local
from gmmloc_ros.io.settings import load_settings
from gmmloc_ros.maps.storage import load_map
from gmmloc_ros.messages import Frame, ImuSample
from gmmloc_ros.pipeline import Pipeline
from gmmloc_ros.simulation.recording import START_NS, SimulatedRecording


@dataclass
class Run:
    """By image: seconds into the flight, the estimate, and its error (NaN without a pose)."""

    times_s: np.ndarray
    estimates: list
    errors_m: np.ndarray
    sigmas_off: np.ndarray
    pipeline: Pipeline

    @property
    def posed(self):
        return np.isfinite(self.errors_m)

    @property
    def worst_m(self):
        return np.nanmax(self.errors_m)

    @property
    def with_odometry(self):
        return np.array([estimate.odometry is not None for estimate in self.estimates])

    def odometry_errors(self, truth):
        """How far each image's odometry is off since the first, and since the one before, in m."""
        given = [e.odometry for e in self.estimates if e.odometry is not None]
        pairs = [(each.odom_from_body, truth(each.stamp_ns)) for each in given]

        def off(before, after):
            return np.linalg.norm((local(before[0], after[0]) - local(before[1], after[1]))[3:])

        return np.array([off(pairs[0], pair) for pair in pairs]), np.array(
            list(map(off, pairs, pairs[1:]))
        )

    def during(self, start_s, end_s=np.inf):
        return (self.times_s > start_s - 1e-6) & (self.times_s < end_s - 1e-6)


@pytest.fixture(scope="session")
def room_map(simulated_map):
    return load_map(simulated_map)


@pytest.fixture(scope="session")
def decoded():
    def decode(recording):
        return [e if isinstance(e, ImuSample) else e.decode() for e in recording.events()]

    return decode


@pytest.fixture(scope="session")
def flight(room):
    return SimulatedRecording(room, duration_s=5.0)


@pytest.fixture(scope="session")
def events(flight, decoded):
    return decoded(flight)


@pytest.fixture(scope="session")
def fly(room_map, flight):
    def run(
        events,
        map=room_map,
        rig=flight.rig,
        truth=flight.pose,
        variant="V+I+L",
        start=None,
        **overrides,
    ):
        named = {key.replace("__", "."): value for key, value in overrides.items()}
        pipeline = Pipeline(map, rig, load_settings(None, named, variant))
        if start is not None:
            pipeline.tracker.hint(start)
        estimates = []
        for event in events:
            if isinstance(event, Frame):
                estimates.append(pipeline.process(event).estimate)
            else:
                pipeline.add_imu(event)
        errors, offs = np.full((2, len(estimates)), np.nan)
        for row, estimate in enumerate(estimates):
            if (motion := estimate.motion) is not None:
                error = local(motion.map_from_body, truth(estimate.stamp_ns))[3:]
                errors[row] = np.linalg.norm(error)
                offs[row] = np.sqrt(error @ np.linalg.solve(motion.covariance[3:, 3:], error))
        times = (np.array([estimate.stamp_ns for estimate in estimates]) - START_NS) / 1e9
        return Run(times, estimates, errors, offs, pipeline)

    return run
