import subprocess
import sys
from pathlib import Path

import pytest
import yaml

from gmmloc_ros.errors import InputError
from gmmloc_ros.io.settings import load_settings
from gmmloc_ros.nodes.launching.plan import PRESETS, euroc_plan, live_plan, wants_rviz

ROOT = Path(__file__).parents[2]
LIVE = {"map": "hall", "rig": "", "driver": "true", "mavros": "false", "external_odometry": "false"}


@pytest.mark.parametrize("name", PRESETS)
def test_a_preset_has_valid_settings_and_its_drivers_file(name):
    plan = live_plan(LIVE | {"rig": name}, ROOT)
    (file,) = plan.files
    given = yaml.safe_load(Path(file).read_text())["/**"]["ros__parameters"]
    ros = load_settings(overrides=given).ros
    assert (
        len({topic.split("/")[1] for topic in (ros.cam0_topic, ros.cam1_topic, ros.imu_topic)}) == 1
    )
    assert yaml.safe_load(Path(plan.driver[2].partition(":=")[2]).read_text())


def test_the_driver_can_be_left_to_the_user():
    assert not live_plan(LIVE | {"rig": "OAK-D", "driver": "False"}, ROOT).driver


def test_a_rig_that_is_a_file_is_the_calibration():
    assert live_plan(LIVE | {"rig": __file__}, ROOT).parameters["calibration"] == __file__


def test_mavros_gets_the_odometry():
    assert not live_plan(LIVE, ROOT).remappings
    plan = live_plan(LIVE | {"mavros": "true"}, ROOT)
    assert plan.remappings == [("odometry", "/mavros/odometry/out")]


def test_paths_are_made_absolute():
    parameters = euroc_plan({"map": "~/hall", "bag": "a.bag", "rate": "2", "out": ""}).parameters
    here, home = Path.cwd(), Path.home()
    assert parameters == {"map": str(home / "hall"), "recording": str(here / "a.bag"), "rate": 2.0}


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"rig": "d999"}, "d435i, d455"),
        ({"mavros": "maybe"}, "true or false"),
        ({"mavros": "true", "external_odometry": "true"}, "needs this package's odometry"),
    ],
)
def test_a_wrong_argument_is_named(change, cause):
    with pytest.raises(InputError, match=cause):
        live_plan(LIVE | change, ROOT)


def test_rviz_is_refused_where_it_is_not_installed():
    assert wants_rviz({"rviz": "true"}, {"rviz2"})
    assert not wants_rviz({"rviz": "false"}, set())
    with pytest.raises(InputError, match="rviz2, which is not installed"):
        wants_rviz({"rviz": "true"}, set())


def test_planning_needs_nothing_beyond_the_standard_library():
    imports = "import gmmloc_ros.nodes.launching.plan, gmmloc_ros.nodes.transport.dds"
    assert subprocess.run([sys.executable, "-S", "-c", imports], cwd=ROOT).returncode == 0
