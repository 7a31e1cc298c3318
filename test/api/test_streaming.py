import numpy as np
import pytest

import gmmloc_ros
from gmmloc_ros.geometry.poses import separation
from gmmloc_ros.messages import ImuSample
from gmmloc_ros.simulation.recording import SimulatedRecording


def test_samples_and_images_in_a_reused_buffer_give_poses_and_odometry(
    room, simulated, simulated_map
):
    flight, buffer = SimulatedRecording(room, duration_s=2), np.empty((320, 480), np.uint8)
    localizer = gmmloc_ros.Localizer(simulated_map, simulated.query)
    for event in flight.events():
        if isinstance(event, ImuSample):
            newest_ns = event.stamp_ns
            localizer.add_imu(event.stamp_ns, event.gyro.tolist(), event.accel)
        else:
            buffer[:] = event.decode().images[0]
            result = localizer.add_image(event.stamp_ns, buffer)
    assert (result.state, result.reason) == ("tracking", None)
    assert separation(result.map_from_body, flight.pose(result.stamp_ns))[0] < 0.02
    now = localizer.odometry()
    assert now.stamp_ns == newest_ns > result.stamp_ns
    assert separation(now.map_from_odom @ now.odom_from_body, flight.pose(newest_ns))[0] < 0.03


@pytest.mark.parametrize(
    ("method", "arguments", "cause"),
    [
        ("add_image", (1, np.zeros((320, 480, 3), np.uint8)), "must be grey"),
        ("add_image", (1, np.zeros((32, 48), np.uint8)), "48"),
        ("add_image", (1.5, np.zeros((320, 480), np.uint8)), "nanoseconds"),
        ("add_imu", (1, [0, 0], [0, 0, 9.8]), "three rates"),
    ],
)
def test_bad_input_is_named(simulated, method, arguments, cause):
    with pytest.raises(gmmloc_ros.GmmlocError, match=cause):
        getattr(gmmloc_ros.Localizer(None, simulated.query), method)(*arguments)


@pytest.mark.parametrize("start", ["1 2 3", "0 0 0 0 0 0 0", "0 0 0 0 0 0 one"])
def test_a_start_is_a_position_and_a_unit_quaternion(simulated, start):
    with pytest.raises(gmmloc_ros.GmmlocError, match=start):
        gmmloc_ros.Localizer(None, simulated.query, start=start)
