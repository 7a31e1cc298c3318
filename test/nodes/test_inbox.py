import pytest

from gmmloc_ros.config import Settings
from gmmloc_ros.nodes.sensors.inbox import Arrival, Inbox

MS = 1_000_000


def at(stamp_ms, time_s=0.0):
    return Arrival(stamp_ms * MS, time_s, None)


def taken(inbox, now_s=0.0):
    return [arrival.stamp_ns // MS for arrival in inbox.take(now_s)[0]]


@pytest.fixture
def inbox():
    return Inbox(Settings())


def test_a_lone_camera_does_not_wait(inbox):
    inbox.add_image(0, at(100))
    assert taken(inbox) == [100]
    assert not inbox


def test_an_image_waits_for_the_imu_to_reach_its_shifted_stamp(inbox):
    inbox.time_shift_ns = 20 * MS
    inbox.add_image(0, at(100))
    inbox.add_imu(at(115))
    assert taken(inbox) == []
    inbox.add_imu(at(120))
    assert taken(inbox) == [100]


def test_the_wait_has_a_limit(inbox):
    inbox.add_imu(at(90))
    inbox.add_image(0, at(100))
    assert taken(inbox, 0.03) == []
    assert taken(inbox, 0.05) == [100]


@pytest.mark.parametrize("imu", [at(9_990, -1.0), at(5)], ids=["stopped", "on another clock"])
def test_there_is_no_wait_for_an_imu_that_will_not_come(inbox, imu):
    inbox.add_imu(imu)
    inbox.add_image(0, at(10_000))
    assert taken(inbox) == [10_000]


def test_stereo_is_paired_within_the_tolerance_in_either_order(inbox):
    inbox.add_image(1, at(102))
    inbox.add_image(0, at(100))
    assert taken(inbox) == [100, 102]
    inbox.add_image(0, at(150))
    assert taken(inbox) == []
    inbox.add_image(1, at(149))
    assert taken(inbox) == [150, 149]


def test_a_partner_outside_the_tolerance_leaves_a_mono_frame(inbox):
    inbox.add_image(1, at(110))
    inbox.add_image(0, at(100))
    assert taken(inbox) == [100]


def test_only_the_newest_of_a_backlog_are_kept(inbox):
    for stamp_ms in range(0, 250, 50):
        inbox.add_image(0, at(stamp_ms))
    arrivals, dropped = inbox.take(0.0)
    assert (arrivals, dropped, inbox.dropped) == ([at(150)], [0, 50 * MS, 100 * MS], 3)
    assert taken(inbox) == [200]


def test_a_backlog_is_kept_whole_while_other_work_can_be_shed(inbox):
    for stamp_ms in range(0, 250, 50):
        inbox.add_image(0, at(stamp_ms))
    assert inbox.take(0.0, may_drop=False) == ([at(0)], [])
    assert inbox.due(0.0) == 4


def test_images_that_are_still_waiting_do_not_push_out_one_that_is_due(inbox):
    inbox.add_imu(at(0))
    for stamp_ms in range(0, 40, 10):
        inbox.add_image(0, at(stamp_ms))
    assert taken(inbox) == [0]
    assert inbox.dropped == 0


def test_the_next_look_is_when_the_imu_should_be_there_but_within_the_limit(inbox):
    inbox.add_imu(at(90))
    inbox.add_image(0, at(100))
    assert 0.010 < inbox.expected_wait_s(0.0) < 0.015
    assert 0 < inbox.expected_wait_s(0.02) < 0.005
    inbox.time_shift_ns = 200 * MS
    assert inbox.expected_wait_s(0.01) == pytest.approx(Settings().ros.wait_s - 0.01)
