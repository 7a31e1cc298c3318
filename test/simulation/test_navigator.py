from gmmloc_ros.config import Settings
from gmmloc_ros.simulation.closed_loop import fly, vehicle_rig
from gmmloc_ros.simulation.navigator import PipelineNavigator


def test_with_no_map_and_half_the_landmarks_the_route_is_still_held(room):
    rig = vehicle_rig()
    navigator = PipelineNavigator(None, rig, Settings())
    navigator.tracker.economize(True)
    log = fly(room, rig, navigator)
    assert log.first_fix_s is None and log.route_error_m < 0.15
