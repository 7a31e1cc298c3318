import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from gmmloc_ros.io.recordings.imu_pairing import ImuPairer

MS = 1_000_000


def paired(gyro_ms, accel_ms, late_ms=0, pairer=None):
    """Each sensor reads its own time, and the accelerometer arrives so much later."""
    pairer = pairer or ImuPairer()
    arrivals = [(t, t, pairer.add_gyro) for t in gyro_ms]
    arrivals += [(t + late_ms, t, pairer.add_accel) for t in accel_ms]
    arrivals.sort(key=lambda arrival: arrival[0])
    return [sample for _, t, add in arrivals for sample in add(t * MS, np.full(3, float(t)))]


@settings(derandomize=True, database=None, deadline=None, max_examples=50)
@given(st.integers(1, 20), st.integers(1, 20), st.integers(-200, 200))
def test_every_rate_gets_the_acceleration_of_its_own_time(gyro_step, accel_step, late_ms):
    gyro_ms, accel_ms = range(0, 500, gyro_step), range(3, 500, accel_step)
    samples = paired(gyro_ms, accel_ms, late_ms)
    assert [each.stamp_ns // MS for each in samples] == [
        t for t in gyro_ms if 3 <= t <= accel_ms[-1]
    ]
    assert all(np.allclose(each.accel, each.gyro) for each in samples)


def test_a_hole_is_not_bridged_and_a_loop_starts_anew():
    pairer = ImuPairer()
    for _ in range(2):
        samples = paired(range(0, 2001, 5), [0, 10, 1990, 2000], pairer=pairer)
        assert [each.stamp_ns // MS for each in samples] == [0, 5, 10, 1990, 1995, 2000]
