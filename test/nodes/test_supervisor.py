import pytest

from gmmloc_ros.nodes.launching.restarts import Supervisor, Verdict


@pytest.mark.parametrize(
    ("role", "recorded", "last"),
    [
        ("tracker", False, Verdict.FAIL),
        ("composed", False, Verdict.FAIL),
        ("smoother", True, Verdict.FAIL),
        ("smoother", False, Verdict.ABANDON),
    ],
)
def test_a_node_that_dies_at_import_is_not_restarted_for_ever(role, recorded, last):
    supervisor = Supervisor(recorded)
    verdicts = [supervisor.judge(role, 1, 2.0) for _ in range(4)]
    assert verdicts == [Verdict.RESTART] * 3 + [last]


def test_a_node_that_worked_for_a_while_is_always_restarted():
    supervisor = Supervisor(recorded=False)
    assert {supervisor.judge("tracker", -9, lived) for lived in [300, 2] * 9} == {Verdict.RESTART}


def test_a_bad_map_fails_the_launch_at_its_start_but_never_stops_a_flight():
    assert Supervisor(recorded=False).judge("map_server", 2, 1.0) is Verdict.FAIL
    flying = Supervisor(recorded=False)
    flying.judge("map_server", -9, 300.0)
    assert flying.judge("map_server", 2, 1.0) is Verdict.ABANDON
    assert flying.abandoned == ["map_server"]


def test_the_player_ends_the_launch_with_its_own_success():
    assert Supervisor(recorded=True).judge("player", 0, 30.0) is Verdict.FINISH
    assert Supervisor(recorded=True).judge("player", 1, 30.0) is Verdict.FAIL
