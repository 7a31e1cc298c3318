"""The five nodes on a recording in real time: accuracy, latency, CPU time and memory.

    python -m gmmloc_ros.nodes.benchmark RECORDING --map MAP --truth FILE [--minutes 30]

It needs Linux. `gmmloc benchmark --experiment nodes` runs it in several ways, and compares.
"""

import json
import math
import os
import signal
import tempfile
import time
from pathlib import Path
from typing import Annotated, Any

import rclpy
import typer
from rclpy.signals import SignalHandlerOptions

from gmmloc_ros.errors import GmmlocError, InputError
from gmmloc_ros.io.settings import load_settings
from gmmloc_ros.io.trajectories.files import read_trajectory
from gmmloc_ros.nodes.launching.processes import Processes
from gmmloc_ros.nodes.main import COMPOSED, ROLES
from gmmloc_ros.nodes.measuring.flight import flight_figures
from gmmloc_ros.nodes.measuring.probe import Probe
from gmmloc_ros.nodes.measuring.usage import YIELDING, Sample, Usage, busy_cores, usage_figures
from gmmloc_ros.nodes.transport import topics
from gmmloc_ros.nodes.transport.dds import confined

_POLL_S, _SAMPLE_PERIOD_S = 0.05, 60.0


def benchmark(
    recording: Path,
    map: Annotated[Path, typer.Option(help="The map's folder.")],
    truth: Annotated[Path, typer.Option(help="The recording's ground truth.")],
    minutes: Annotated[int, typer.Option(min=0, help="Loop the recording for this long.")] = 0,
    rate: Annotated[float, typer.Option(help="Speed of playing.")] = 1.0,
    composed: Annotated[bool, typer.Option("--composed", help="All in one process.")] = False,
    load: Annotated[int, typer.Option(min=0, help="Busy loops to run on each core.")] = 0,
    config: Annotated[Path | None, typer.Option(help="A settings file for the nodes.")] = None,
    file: Annotated[Path | None, typer.Option("--json", help="Save the figures too.")] = None,
) -> None:
    """Print the figures as JSON."""
    parameters = dict(map=map, recording=recording, rate=rate, loop=minutes > 0)
    parameters |= {"config": config} if config else {}
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that the nodes are stopped
    os.environ.update(confined(1 + os.getpid() % 100))
    try:
        true, image_topic = read_trajectory(truth), topics.cameras(load_settings(config))[0]
        rclpy.init(signal_handler_options=SignalHandlerOptions.NO)
        probe = Probe(image_topic)
        samples = _fly(probe, (COMPOSED,) if composed else ROLES, parameters, minutes, load)
        figures = flight_figures(probe.heard, true) | usage_figures(samples)
    except GmmlocError as error:
        raise SystemExit(str(error)) from error
    finally:
        rclpy.try_shutdown()
    text = json.dumps(figures, indent=2)
    typer.echo(text)
    if file is not None:  # Fast DDS prints its errors among the output
        file.write_text(text + "\n")


def _fly(
    probe: Probe, roles: tuple[str, ...], parameters: dict[str, Any], minutes: int, load: int
) -> list[Sample]:
    """Sample the nodes at the first image, and after each minute or when the player ends."""

    def sample() -> Sample:
        usages = {role: Usage.of(nodes.running[role].pid) for role in roles}
        return Sample(len(probe.heard.images), usages)

    with tempfile.TemporaryDirectory() as logs:
        nodes = Processes(Path(logs))
        try:
            for role in roles:
                nodes.start(role, parameters, YIELDING if load else ())
            nodes.start("player", parameters)
            while not probe.heard.images:
                _listen(probe, nodes, _POLL_S)
            samples = [sample()]
            with busy_cores(load):
                for duration_s in [_SAMPLE_PERIOD_S] * minutes or [math.inf]:
                    _listen(probe, nodes, duration_s)
                    samples.append(sample())
            return samples
        finally:
            nodes.stop()


def _listen(probe: Probe, nodes: Processes, duration_s: float) -> None:
    """For this long, or until the recording is over."""
    end_s = time.monotonic() + duration_s
    while time.monotonic() < end_s:
        time.sleep(_POLL_S)
        ended = [role for role, process in nodes.running.items() if process.poll() is not None]
        probe.poll()
        for role in ended:
            if role != "player" or nodes.running[role].returncode or len(probe.heard.images) < 2:
                raise InputError(f"the {role} node ended too soon:\n{nodes.log(role)}")
        if ended:
            return


if __name__ == "__main__":
    typer.run(benchmark)
