"""A library's other version can leave the IMU unused in silence, so each Python runs this."""

from gmmloc_ros.config import Settings
from gmmloc_ros.geometry.poses import separation
from gmmloc_ros.maps.storage import load_map
from gmmloc_ros.messages import ImuSample
from gmmloc_ros.pipeline import Pipeline
from gmmloc_ros.simulation.recording import SimulatedRecording


def test_a_short_flight_is_localized_with_the_imu(room, simulated_map):
    flight, estimates = SimulatedRecording(room, duration_s=3), []
    pipeline = Pipeline(load_map(simulated_map), flight.rig, Settings())
    for event in flight.events():
        if isinstance(event, ImuSample):
            pipeline.add_imu(event)
        else:
            estimates.append(pipeline.process(event.decode()).estimate)
    for estimate in estimates[-20:]:
        assert estimate.inertial
        assert separation(estimate.motion.map_from_body, flight.pose(estimate.stamp_ns))[0] < 0.01
