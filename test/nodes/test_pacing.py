import pytest

from gmmloc_ros.nodes.sensors.pacing import Pacer

S = 10**9


def test_the_rate_scales_the_stamps():
    pacer = Pacer(2.0)
    assert [pacer.due_s(int, k * S, 10.0) for k in (5, 6, 8)] == [10.0, 10.5, 11.5]


def test_sensors_on_different_clocks_play_side_by_side():
    pacer = Pacer(1.0)
    events = [(int, 0), (str, 900 * S), (int, S), (str, 901 * S), (int, 2 * S)]
    assert [pacer.due_s(*event, 0.0) for event in events] == [0, 0, 1, 1, 2]


def test_a_jump_in_either_direction_takes_no_time():
    pacer = Pacer(1.0)
    assert [pacer.due_s(int, k * S, 0.0) for k in (5, 6, 0, 1, 500, 501)] == [0, 1, 1, 2, 2, 3]


def test_a_late_player_slips_and_does_not_flood():
    pacer = Pacer(1.0)
    pacer.due_s(int, 0, 0.0)
    pacer.due_s(int, S, 7.0)
    assert pacer.due_s(int, 2 * S, 7.0) == pytest.approx(8, abs=0.1)
