import signal
import subprocess
import sys

import pytest

FAILING_IMPORT = """
import signal, sys
from gmmloc_ros.nodes import main

def load_as_pybind11_does(name):
    try:
        if {interrupted}:
            signal.raise_signal(signal.SIGINT)
    finally:
        raise ImportError("initialization failed")

main.import_module = load_as_pybind11_does
sys.exit(main.smoother())
"""

STUCK = """
import signal, time
from gmmloc_ros.nodes import main
from gmmloc_ros.nodes.common import runtime

def stuck(make, beside, running, stop):
    running.set()
    signal.raise_signal(signal.SIGTERM)
    time.sleep(100)

main._LONGEST_STOP_S, runtime.spin = 1, stuck
main.map_server()
"""


@pytest.mark.parametrize(
    ("role", "parameters", "cause"),
    [
        ("map_server", {"map": "/no/such/map"}, "/no/such/map is not a map"),
        ("map_server", {"tracker.cost_s": 1}, "did you mean 'tracker.coast_s'?"),
        ("player", {"recording": "/no/such.bag"}, "/no/such.bag does not exist"),
        ("player", {"recording": "a.bag", "rate": 0}, "parameter 'rate'"),
    ],
)
def test_bad_input_ends_a_node_with_one_line(graph, role, parameters, cause):
    graph.start(role, parameters)
    assert graph.running[role].wait() == 2
    (line,) = (line for line in graph.log(role).splitlines() if "[rcl]" not in line)
    assert cause in line


def test_a_node_that_is_still_waiting_says_for_what_and_ends_cleanly(graph):
    graph.start("smoother", {})
    graph.until_said("smoother", "waiting for the map_server node")
    graph.running["smoother"].send_signal(signal.SIGINT)
    assert graph.stop() == {"smoother": 0}
    assert "Traceback" not in graph.log("smoother")


def test_under_sim_time_the_diagnostics_are_stamped_by_the_clock_topic(graph):
    from diagnostic_msgs.msg import DiagnosticArray
    from rosgraph_msgs.msg import Clock

    heard, now = graph.hear(DiagnosticArray, "/diagnostics"), Clock()
    now.clock.sec = 42
    graph.start("smoother", {"use_sim_time": True})
    clock = graph.publisher(Clock, "/clock")
    graph.client.create_timer(0.1, lambda: clock.publish(now))
    graph.until(lambda: heard and heard[-1].header.stamp.sec == 42, 60)


@pytest.mark.parametrize("interrupted", [True, False])
def test_an_import_that_fails_is_a_crash_unless_ctrl_c_broke_it(interrupted):
    pytest.importorskip("rclpy", reason="there is no ROS 2, nor its wheels")
    script = FAILING_IMPORT.format(interrupted=interrupted)
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == (0 if interrupted else 1)
    assert ("initialization failed" in done.stderr) != interrupted


def test_a_node_that_is_stuck_in_a_callback_still_ends_and_says_where():
    pytest.importorskip("rclpy", reason="there is no ROS 2, nor its wheels")
    done = subprocess.run([sys.executable, "-c", STUCK], capture_output=True, text=True)
    assert done.returncode == -signal.SIGALRM and "in stuck" in done.stderr
