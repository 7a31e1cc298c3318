import signal

import pytest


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
