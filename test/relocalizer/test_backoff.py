from gmmloc_ros.relocalizer.backoff import Backoff

TENTH_NS = 10**8


def test_the_wait_doubles_to_its_limit_and_ends_with_a_success_or_a_jump_back():
    backoff, tried = Backoff(0.8), []
    for tenth in range(10, 40):
        if backoff.is_due(tenth * TENTH_NS):
            backoff.failed(tenth * TENTH_NS)
            tried.append(tenth)
    assert tried == [10, 11, 13, 17, 25, 33]
    assert backoff.is_due(5 * TENTH_NS) and not backoff.is_due(34 * TENTH_NS)
    backoff.succeeded()
    assert backoff.is_due(34 * TENTH_NS)
