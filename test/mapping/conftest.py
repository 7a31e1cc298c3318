from dataclasses import replace

import pytest

from gmmloc_ros.config import Settings
from gmmloc_ros.features.load import make_describer
from gmmloc_ros.simulation.flight import FACING_FLIGHT
from gmmloc_ros.simulation.recording import SimulatedRecording


@pytest.fixture(scope="session")
def describer():
    return make_describer(Settings().features, 1)


@pytest.fixture(scope="session")
def facing(room):
    """A dozen mono keyframes of one side of the room."""
    return SimulatedRecording(room, replace(FACING_FLIGHT, reach=1.0), duration_s=12.0, rate_hz=2.0)
