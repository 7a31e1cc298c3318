"""Two network namespaces, joined only to each other, of which one cannot see the map's files."""

import os
import shutil
import subprocess
import uuid
from pathlib import Path

import pytest

pytest.importorskip("rclpy", reason="there is no ROS 2, nor its wheels")

from gmmloc_ros.evaluation.score import score_run
from gmmloc_ros.io.trajectories.files import read_trajectory
from gmmloc_ros.runs.files import read_run

ADDRESSES = {"drone": "192.0.2.1", "ground": "192.0.2.2"}


class Host:
    """Has its own interfaces, shared memory, machine id and copies of maps."""

    def __init__(self, folder, name):
        self.name, self.machine_id = name, folder / f"{name}-id"
        self.machine_id.write_text(uuid.uuid4().hex + "\n")
        # The namespaces end with this process, which ends with its input.
        holder = ["unshare", "--net", "--mount", "sh", "-c", "echo && cat"]
        self.process = subprocess.Popen(holder, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        if not self.process.stdout.readline():
            self.process.communicate()
            pytest.skip("network and mount namespaces are not permitted here")
        self.enter = ["nsenter", f"--target={self.process.pid}", "--net", "--mount"]

    def run(self, *command):
        subprocess.run([*self.enter, *map(str, command)], check=True)


@pytest.fixture
def hosts(tmp_path):
    if not all(map(shutil.which, ("ip", "unshare", "nsenter"))):
        pytest.skip("ip, unshare or nsenter is missing")
    made = {name: Host(tmp_path, name) for name in ADDRESSES}
    drone, ground = made.values()
    try:
        pair = "type", "veth", "peer", "name", "link0", "netns", ground.process.pid
        drone.run("ip", "link", "add", "link0", *pair)
        for name, host in made.items():
            host.run("ip", "address", "add", f"{ADDRESSES[name]}/30", "dev", "link0")
            for interface in ("lo", "link0"):
                host.run("ip", "link", "set", interface, "up")
            host.run("mount", "-t", "tmpfs", "tmpfs", "/dev/shm")
            if Path("/etc/machine-id").exists():
                host.run("mount", "--bind", host.machine_id, "/etc/machine-id")
        yield made
    finally:
        for host in made.values():
            host.process.communicate()


@pytest.mark.parametrize(
    ("map_host", "receiver"), [("ground", "tracker"), ("drone", "relocalizer")]
)
def test_the_map_reaches_a_host_that_cannot_see_it(
    graph, hosts, simulated, simulated_map, map_host, receiver
):
    places = {
        "map_server": map_host,
        "relocalizer": "ground",
        "tracker": "drone",
        "player": "drone",
    }
    blind = hosts[places[receiver]]
    blind.run("mount", "-t", "tmpfs", "tmpfs", simulated_map)
    cache = Path(os.environ.get("XDG_CACHE_HOME", Path.home() / ".cache"), "gmmloc/maps")
    cache.mkdir(parents=True, exist_ok=True)
    blind.run("mount", "-t", "tmpfs", "tmpfs", cache)
    out = graph.folder / "run"
    parameters = {"map": simulated_map, "recording": simulated.query, "out": out, "ros.backlog": 64}
    for role, place in places.items():
        (peer,) = (address for name, address in ADDRESSES.items() if name != place)
        prefix = [*hosts[place].enter, "env", "ROS_LOCALHOST_ONLY=0", f"ROS_STATIC_PEERS={peer}"]
        graph.start(role, parameters, prefix)
    assert graph.until_ended("player") == 0
    assert set(graph.stop().values()) == {0}
    assert "(transferred)" in graph.log(receiver)
    accuracy = score_run(read_run(out), read_trajectory(simulated.truth)).unaligned
    assert accuracy.recall_percent > 50
    assert accuracy.wrong == 0
    assert accuracy.mean_cm < 2
