"""What the launch files start. `ros2 launch` may run on a Python that has only ROS's packages."""

from collections.abc import Container, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from gmmloc_ros.errors import InputError
from gmmloc_ros.nodes.main import ROLES

MAVROS_ODOMETRY = "/mavros/odometry/out"


@dataclass(frozen=True)
class Preset:
    """A `folder` under config/, and how its driver is launched with that folder's driver.yaml."""

    folder: str
    package: str
    launch_file: str
    file_argument: str
    arguments: tuple[str, ...] = ()


def _zed(model: str) -> Preset:
    # With intra-process communication, the IMU's transform would not be a static one.
    frames = "publish_tf:=false", "publish_map_tf:=false", "publish_imu_tf:=true"
    arguments = f"camera_model:={model}", *frames, "enable_ipc:=false"
    return Preset(
        "zed", "zed_wrapper", "zed_camera.launch.py", "ros_params_override_path", arguments
    )


_REALSENSE = Preset("realsense", "realsense2_camera", "rs_launch.py", "config_file")
_OAK_ARGUMENTS = "publish_tf_from_calibration:=true", "rectify_rgb:=false"
PRESETS = {
    "d435i": _REALSENSE,
    "d455": _REALSENSE,
    "zed": _zed("zed2i"),
    **{model: _zed(model) for model in ("zed2", "zed2i", "zedm", "zedx")},
    "oakd": Preset("oakd", "depthai_ros_driver", "camera.launch.py", "params_file", _OAK_ARGUMENTS),
}


@dataclass(frozen=True)
class Plan:
    """Every node of `roles` gets the parameter `files`, and then the `parameters`."""

    roles: tuple[str, ...]
    parameters: dict[str, Any]
    files: list[str] = field(default_factory=list)
    remappings: list[tuple[str, str]] = field(default_factory=list)
    driver: list[str] = field(default_factory=list)  # the arguments of `ros2 launch`


def euroc_plan(arguments: Mapping[str, str]) -> Plan:
    parameters = _paths(arguments, "map", "calibration", "config", "out")
    parameters["recording"] = _paths(arguments, "bag").get("bag", "")
    try:
        parameters["rate"] = float(arguments["rate"])
    except ValueError as error:
        raise InputError(f"rate:= takes a number, not '{arguments['rate']}'") from error
    return Plan((*ROLES, "player"), parameters)


def live_plan(arguments: Mapping[str, str], share: Path) -> Plan:
    parameters = _paths(arguments, "map", "calibration", "config", "out")
    if is_on(arguments, "external_odometry"):
        if is_on(arguments, "mavros"):
            raise InputError("mavros:= needs this package's odometry, so not external_odometry:=")
        parameters["ros.external_odometry"] = True
    remappings = [("odometry", MAVROS_ODOMETRY)] if is_on(arguments, "mavros") else []
    rig = arguments["rig"]
    if (preset := PRESETS.get(rig.lower().replace("-", ""))) is None:
        if rig and not Path(rig).expanduser().exists():
            raise InputError(f"rig:={rig} is neither a calibration nor one of {', '.join(PRESETS)}")
        if rig:
            parameters.setdefault("calibration", _paths(arguments, "rig")["rig"])
        return Plan(ROLES, parameters, [], remappings)
    folder = share / "config" / preset.folder
    settings = f"{preset.file_argument}:={folder / 'driver.yaml'}"
    driver = [preset.package, preset.launch_file, settings, *preset.arguments]
    wanted = driver if is_on(arguments, "driver") else []
    return Plan(ROLES, parameters, [str(folder / "nodes.yaml")], remappings, wanted)


def wants_rviz(arguments: Mapping[str, str], installed: Container[str]) -> bool:
    """Asked before any node starts: a launch that fails later leaves them running."""
    wanted = is_on(arguments, "rviz")
    if wanted and "rviz2" not in installed:
        raise InputError("rviz:=true needs the package rviz2, which is not installed")
    return wanted


def is_on(arguments: Mapping[str, str], name: str) -> bool:
    value = arguments[name].lower()
    if value not in ("true", "1", "false", "0"):
        raise InputError(f"{name}:= takes true or false, not '{arguments[name]}'")
    return value in ("true", "1")


def _paths(arguments: Mapping[str, str], *names: str) -> dict[str, Any]:
    """The paths that were given. A shell does not expand `~` after `:=`."""
    given = [name for name in names if arguments.get(name)]
    return {name: str(Path(arguments[name]).expanduser().absolute()) for name in given}
