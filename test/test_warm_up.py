"""Compiling takes seconds, so a stage that has warmed up must never do it in flight."""

import pickle
import subprocess
import sys

import pytest

SCRIPT = """
import pickle, sys
from pathlib import Path
from numba.core.dispatcher import Dispatcher
from gmmloc_ros.config import Settings
from gmmloc_ros.maps.storage import load_map

def loaded():
    modules = [m for name, m in list(sys.modules.items()) if name.startswith("gmmloc_ros")]
    kernels = [k for m in modules for k in vars(m).values() if isinstance(k, Dispatcher)]
    return {(k.__name__, str(types)) for k in kernels for types in k.signatures}

kind, map, rig, calls = pickle.loads(Path(sys.argv[1]).read_bytes())
stage = kind(load_map(map), rig, Settings(temporal={"enough_coverage": 1.0}))
stage.warm_up()
before = loaded()
for method, message in calls:
    getattr(stage, method)(message)
assert before and loaded() == before, loaded() - before
"""


@pytest.fixture(scope="module")
def traffic(room, simulated_map):
    """Every call that each stage gets in a short stereo flight."""
    from gmmloc_ros.config import Settings
    from gmmloc_ros.maps.storage import load_map
    from gmmloc_ros.messages import ImuSample
    from gmmloc_ros.pipeline import Pipeline
    from gmmloc_ros.simulation.recording import SimulatedRecording
    from gmmloc_ros.simulation.sensors import make_rig

    flight, calls = SimulatedRecording(room, rig=make_rig(stereo=True), duration_s=1.5), {}

    class Recorded(Pipeline):
        def _timed(self, stage, call, message):
            calls.setdefault(stage, (type(call.__self__), []))[1].append((call.__name__, message))
            return call(message)

    settings = Settings(temporal={"enough_coverage": 1.0})
    pipeline = Recorded(load_map(simulated_map), flight.rig, settings)
    for event in flight.events():
        if isinstance(event, ImuSample):
            pipeline._timed("tracker", pipeline.tracker.add_imu, event)
        else:
            pipeline.process(event.decode())
    return flight.rig, calls


@pytest.mark.parametrize("stage", ["tracker", "relocalizer", "seeder", "smoother"])
def test_a_warm_stage_compiles_nothing_in_flight(traffic, simulated_map, tmp_path, stage):
    rig, calls = traffic
    kind, messages = calls[stage]
    (tmp_path / "calls").write_bytes(pickle.dumps((kind, simulated_map, rig, messages)))
    command = [sys.executable, "-c", SCRIPT, tmp_path / "calls"]
    result = subprocess.run(command, capture_output=True, text=True, check=False)
    assert result.returncode == 0, result.stderr
