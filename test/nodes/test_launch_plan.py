import re
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

from gmmloc_ros.errors import InputError
from gmmloc_ros.io.settings import load_settings
from gmmloc_ros.nodes.launching.plan import (
    Installation,
    euroc_plan,
    live_plan,
    record_plan,
    wants_rviz,
)
from gmmloc_ros.nodes.launching.presets import PRESETS

ROOT = Path(__file__).parents[2]
HERE = Installation(ROOT, {})
LIVE = {"map": "hall", "rig": "", "driver": "true", "mavros": "false", "external_odometry": "false"}


@pytest.mark.parametrize(
    ("name", "since"), sorted({(name, d.since) for name in PRESETS for d in PRESETS[name]})
)
def test_a_preset_has_valid_settings_and_its_drivers_file(name, since):
    plan = live_plan(LIVE | {"rig": name, "driver_version": f"{since[0]}.{since[1]}"}, HERE)
    (file,) = plan.files
    given = yaml.safe_load(Path(file).read_text())["/**"]["ros__parameters"]
    ros = load_settings(overrides=given).ros
    assert (
        len({topic.split("/")[1] for topic in (ros.cam0_topic, ros.cam1_topic, ros.imu_topic)}) == 1
    )
    assert yaml.safe_load(Path(plan.driver[2].partition(":=")[2]).read_text())


@pytest.mark.parametrize(
    ("rig", "package", "version", "launch_file", "folder"),
    [
        ("zed2", "zed_wrapper", "5.0.0", "zed_camera.launch.py", "zed_4"),
        ("zed2", "zed_wrapper", "5.1.0", "zed_camera.launch.py", "zed"),
        ("oakd", "depthai_ros_driver", "2.10.3", "camera.launch.py", "oakd"),
        ("oakd", "depthai_ros_driver", "3.0.9", "driver.launch.py", "oakd_3"),
        ("oakd", "depthai_ros_driver_v3", "3.1.0", "driver.launch.py", "oakd_3"),
    ],
)
def test_a_preset_follows_the_installed_driver(
    tmp_path, rig, package, version, launch_file, folder
):
    manifest = tmp_path / "share" / package / "package.xml"
    manifest.parent.mkdir(parents=True)
    manifest.write_text(f"<package><version>{version}</version></package>")
    plan = live_plan(LIVE | {"rig": rig}, Installation(ROOT, {package: str(tmp_path)}))
    assert plan.driver[:2] == [package, launch_file]
    assert Path(plan.files[0]).parent.name == folder


def test_a_recording_has_images_calibration_imu_and_transforms_and_nothing_else(tmp_path):
    given = {"rig": "d455", "out": str(tmp_path / "bag"), "topics": "/mocap", "driver": "true"}
    pattern = record_plan(given, HERE).recorder[-1]
    ours = ["infra1/image_rect_raw", "infra2/camera_info", "imu"]
    for topic in [f"/camera/camera/{name}" for name in ours] + ["/tf_static", "/mocap"]:
        assert re.search(pattern, topic)
    assert not re.search(pattern, "/camera/camera/infra1/image_rect_raw/compressed")
    with pytest.raises(InputError, match="exists"):
        record_plan(given | {"out": str(tmp_path)}, HERE)


def test_with_no_map_the_tracker_runs_alone_and_takes_no_start():
    plan = live_plan(LIVE | {"map": "", "composed": "true"}, HERE)
    assert (plan.roles, plan.parameters) == (("tracker",), {"ros.use_map": False})
    with pytest.raises(InputError, match="needs map:="):
        live_plan(LIVE | {"map": "", "start": "0 0 0 0 0 0 1"}, HERE)


def test_composed_is_one_executable():
    assert live_plan(LIVE | {"composed": "true"}, HERE).roles == ("composed",)


def test_the_driver_can_be_left_to_the_user():
    assert not live_plan(LIVE | {"rig": "OAK-D", "driver": "False"}, HERE).driver


def test_a_rig_that_is_a_file_is_the_calibration():
    assert live_plan(LIVE | {"rig": __file__}, HERE).parameters["calibration"] == __file__


def test_mavros_gets_the_odometry():
    assert not live_plan(LIVE, HERE).remappings
    plan = live_plan(LIVE | {"mavros": "true"}, HERE)
    assert plan.remappings == [("odometry", "/mavros/odometry/out")]
    assert plan.parameters["ros.mavros"]


def test_paths_are_made_absolute():
    parameters = euroc_plan(
        {"map": "~/hall", "bag": "a.bag", "rate": "2", "out": ""}, HERE
    ).parameters
    here, home = Path.cwd(), Path.home()
    assert parameters == {"map": str(home / "hall"), "recording": str(here / "a.bag"), "rate": 2.0}


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"rig": "d999"}, "d435i, d455"),
        ({"rig": "d455", "driver_version": "4.51.1"}, "needs realsense2_camera 4.55 or newer"),
        ({"px4": "true"}, "needs the package px4_msgs"),
        ({"px4": "true", "mavros": "true"}, "twice"),
        ({"mavros": "maybe"}, "true or false"),
        ({"mavros": "true", "external_odometry": "true"}, "needs this package's odometry"),
    ],
)
def test_a_wrong_argument_is_named(change, cause):
    with pytest.raises(InputError, match=cause):
        live_plan(LIVE | change, HERE)


def test_rviz_is_refused_where_it_is_not_installed():
    assert wants_rviz({"rviz": "true"}, {"rviz2"})
    assert not wants_rviz({"rviz": "false"}, set())
    with pytest.raises(InputError, match="rviz2, which is not installed"):
        wants_rviz({"rviz": "true"}, set())


def test_planning_needs_nothing_beyond_the_standard_library():
    imports = "import gmmloc_ros.nodes.launching.plan, gmmloc_ros.nodes.transport.dds"
    assert subprocess.run([sys.executable, "-S", "-c", imports], cwd=ROOT).returncode == 0
