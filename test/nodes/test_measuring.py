import numpy as np
import pytest

from gmmloc_ros.geometry.trajectory import Trajectory
from gmmloc_ros.nodes.measuring.flight import Heard, Sent, flight_figures
from gmmloc_ros.nodes.measuring.usage import Sample, Usage, usage_figures

MS = 1_000_000
TRUTH = Trajectory(np.arange(0, 1000, 10) * MS, np.tile(np.eye(4), (100, 1, 1)))


def flown(passes=1):
    """Passes of a second, each pose 7 ms after its image, and odometry every 10 ms."""
    heard = Heard()
    for start in range(0, 1000 * passes, 1000):
        heard.images += [Sent(ms * MS, (start + ms) * MS) for ms in range(0, 1000, 50)]
        heard.odometry += [Sent(ms * MS, (start + ms + 15) * MS) for ms in range(0, 1000, 10)]
    heard.poses = [(Sent(stamp, sent + 7 * MS), np.eye(4)) for stamp, sent in heard.images]
    return heard


def test_each_pass_of_a_loop_is_scored_alone():
    heard = flown(3)
    del heard.poses[20:25], heard.poses[-20:]
    figures = flight_figures(heard, TRUTH)
    assert (figures["passes"], figures["least_recall_percent"]) == (3, 75)
    assert figures["latency_ms"]["p100"] == 7 and figures["longest_odometry_gap_ms"] == 10


@pytest.mark.parametrize(
    ("missing", "gap_ms"), [(slice(20, 30), 110), (slice(50, None), 445), (slice(None), 950)]
)
def test_odometry_that_pauses_or_ends_or_never_starts_is_a_gap(missing, gap_ms):
    heard = flown()
    del heard.odometry[missing]
    assert flight_figures(heard, TRUTH)["longest_odometry_gap_ms"] == gap_ms


def test_what_was_shed_is_listed_once_in_its_order():
    heard = Heard()
    for shed in "displays", "displays, queries", "":
        heard.add_diagnostics({"shed": shed})
    assert heard.shed == ["displays", "queries"]


def test_a_soak_compares_its_last_minute_with_the_third():
    samples = [Sample(1000 * n, {"a": Usage(5.0 + n * n, 100.0 + n, 200.0)}) for n in range(6)]
    figures = usage_figures(samples)
    assert figures["cpu_ms_per_image"]["all"] == figures["start_cpu_s"]["all"] == 5
    assert figures["last_over_minute_3"] == {"pss_mb": 1.019, "cpu_ms_per_image": 1.8}
