"""What the launch files start. `ros2 launch` may run on a Python that has only ROS's packages."""

import re
from collections.abc import Container, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from gmmloc_ros.errors import InputError
from gmmloc_ros.nodes.launching.presets import PRESETS, Driver, choose_driver
from gmmloc_ros.nodes.main import COMPOSED, ROLES

MAVROS_ODOMETRY = "/mavros/odometry/out"


@dataclass(frozen=True)
class Plan:
    """Every executable of `roles` gets the parameter `files`, and then the `parameters`.

    `driver` and `recorder` are the arguments of `ros2 launch` and of `ros2 bag record`.
    """

    roles: tuple[str, ...] = ()
    parameters: dict[str, Any] = field(default_factory=dict)
    files: list[str] = field(default_factory=list)
    remappings: list[tuple[str, str]] = field(default_factory=list)
    driver: list[str] = field(default_factory=list)
    recorder: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Installation:
    """This package's `share` folder, and the prefix of every ROS package."""

    share: Path
    prefixes: Mapping[str, str]


def euroc_plan(arguments: Mapping[str, str], installation: Installation) -> Plan:
    parameters = _localizing_parameters(arguments)
    parameters["recording"] = _paths(arguments, "bag").get("bag", "")
    try:
        parameters["rate"] = float(arguments["rate"])
    except ValueError as error:
        raise InputError(f"rate:= takes a number, not '{arguments['rate']}'") from error
    return Plan((*_roles(arguments), "player"), parameters)


def live_plan(arguments: Mapping[str, str], installation: Installation) -> Plan:
    parameters = _localizing_parameters(arguments)
    parameters |= _vehicle_parameters(arguments, installation.prefixes)
    remappings = [("odometry", MAVROS_ODOMETRY)] if is_on(arguments, "mavros") else []
    rig, driver = arguments["rig"], _driver(arguments, installation)
    if driver is None:
        if rig and not Path(rig).expanduser().exists():
            raise InputError(f"rig:={rig} is neither a calibration nor one of {', '.join(PRESETS)}")
        if rig:
            parameters.setdefault("calibration", _paths(arguments, "rig")["rig"])
        return Plan(_roles(arguments), parameters, [], remappings)
    files = [str(driver.node_parameters(installation.share))]
    command = driver.command(installation.share) if is_on(arguments, "driver") else []
    return Plan(_roles(arguments), parameters, files, remappings, command)


def record_plan(arguments: Mapping[str, str], installation: Installation) -> Plan:
    """The preset's images with their CameraInfo, its IMU, and the transforms between them."""
    import yaml

    if (driver := _driver(arguments, installation)) is None:
        raise InputError(f"rig:={arguments['rig']} is not one of {', '.join(PRESETS)}")
    out = Path(arguments["out"]).expanduser().absolute()
    if out.exists():
        raise InputError(f"out:={out} exists; name a new folder")
    file = yaml.safe_load(driver.node_parameters(installation.share).read_text())
    names = file["/**"]["ros__parameters"]["ros"]
    images = [names["cam0_topic"], names["cam1_topic"]]
    infos = [f"{image.rpartition('/')[0]}/camera_info" for image in images]
    topics = [*images, *infos, names["imu_topic"], "/tf_static", *arguments["topics"].split()]
    # Humble takes topics only as positional arguments, which later versions deprecate.
    pattern = f"^({'|'.join(map(re.escape, topics))})$"
    command = driver.command(installation.share) if is_on(arguments, "driver") else []
    return Plan(driver=command, recorder=["--output", str(out), "--regex", pattern])


def wants_rviz(arguments: Mapping[str, str], installed: Container[str]) -> bool:
    """Asked before any node starts: a launch that fails later leaves them running."""
    wanted = is_on(arguments, "rviz")
    if wanted and "rviz2" not in installed:
        raise InputError("rviz:=true needs the package rviz2, which is not installed")
    return wanted


def is_on(arguments: Mapping[str, str], name: str) -> bool:
    value = arguments.get(name, "false").lower()
    if value not in ("true", "1", "false", "0"):
        raise InputError(f"{name}:= takes true or false, not '{arguments[name]}'")
    return value in ("true", "1")


def _roles(arguments: Mapping[str, str]) -> tuple[str, ...]:
    if not arguments.get("map"):
        return ("tracker",)
    return (COMPOSED,) if is_on(arguments, "composed") else ROLES


def _localizing_parameters(arguments: Mapping[str, str]) -> dict[str, Any]:
    parameters = _paths(arguments, "map", "calibration", "config", "out")
    if "map" not in parameters:
        parameters["ros.use_map"] = False
    if arguments.get("start"):
        if "map" not in parameters:
            raise InputError("start:= is a pose in a map, so it needs map:=")
        parameters["start"] = arguments["start"]
    return parameters


def _driver(arguments: Mapping[str, str], installation: Installation) -> Driver | None:
    version = arguments.get("driver_version", "")
    return choose_driver(arguments["rig"], version, installation.prefixes)


def _vehicle_parameters(arguments: Mapping[str, str], installed: Container[str]) -> dict[str, Any]:
    chosen = [name for name in ("mavros", "px4", "external_odometry") if is_on(arguments, name)]
    if len(chosen) > 1 and "external_odometry" in chosen:
        raise InputError(f"{chosen[0]}:= needs this package's odometry, so not external_odometry:=")
    if len(chosen) > 1:
        raise InputError("mavros:= with px4:= would give the autopilot each measurement twice")
    if "px4" in chosen and "px4_msgs" not in installed:
        raise InputError("px4:=true needs the package px4_msgs, of your PX4's release")
    parameters: dict[str, Any] = {f"ros.{name}": True for name in chosen}
    if arguments.get("mount"):
        parameters["ros.mount"] = arguments["mount"]
    return parameters


def _paths(arguments: Mapping[str, str], *names: str) -> dict[str, Any]:
    """The paths that were given. A shell does not expand `~` after `:=`."""
    given = [name for name in names if arguments.get(name)]
    return {name: str(Path(arguments[name]).expanduser().absolute()) for name in given}
