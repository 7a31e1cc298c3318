import numpy as np

from gmmloc_ros.relocalizer.backoff import Backoff

TENTH_NS = 10**8


def view(seed):
    return np.random.default_rng(seed).integers(0, 256, (48, 64), np.uint8)


def searched(backoff, tenths, views, promising=False):
    tried = []
    for tenth in tenths:
        if backoff.is_due(tenth * TENTH_NS, views(tenth), promising):
            backoff.failed(tenth * TENTH_NS, views(tenth))
            tried.append(tenth)
    return tried


def test_the_wait_doubles_to_its_limit_and_ends_with_a_success_or_a_jump_back():
    backoff = Backoff(0.8)
    assert searched(backoff, range(10, 40), view) == [10, 11, 13, 17, 25, 33]
    assert backoff.is_due(5 * TENTH_NS, view(0), False)
    assert not backoff.is_due(34 * TENTH_NS, view(0), False)
    backoff.succeeded()
    assert backoff.is_due(34 * TENTH_NS, view(0), False)


def test_a_long_stand_does_not_delay_the_search_after_take_off():
    backoff = Backoff(8.0)
    assert searched(backoff, range(70), lambda _: view(0)) == [0, 1, 3, 7, 15, 31, 63]
    assert searched(backoff, range(70, 80), view) == [70, 72, 76]


def test_a_promising_image_waits_a_quarter_of_the_limit_at_most():
    assert searched(Backoff(1.6), range(20), view, promising=True) == [0, 1, 3, 7, 11, 15, 19]


def test_a_view_is_new_after_a_blank_one():
    backoff = Backoff(8.0)
    for tenth in range(6):
        backoff.failed(tenth * TENTH_NS, view(0))
    backoff.failed(6 * TENTH_NS, 0 * view(0))
    assert backoff.is_due(8 * TENTH_NS, view(1), False)
