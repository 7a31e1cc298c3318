"""The cameras that `rig:=` knows, and how each version of their drivers is launched."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from xml.etree import ElementTree

from gmmloc_ros.errors import InputError

Version = tuple[int, ...]


@dataclass(frozen=True)
class Driver:
    """A driver from version `since` on. `folder`, under config/, has its and our parameters."""

    package: str
    since: Version
    folder: str
    launch_file: str
    file_argument: str
    arguments: tuple[str, ...] = ()

    def command(self, share: Path) -> list[str]:
        """The arguments of `ros2 launch`."""
        settings = f"{self.file_argument}:={share / 'config' / self.folder / 'driver.yaml'}"
        return [self.package, self.launch_file, settings, *self.arguments]

    def node_parameters(self, share: Path) -> Path:
        return share / "config" / self.folder / "nodes.yaml"


def _zed(model: str) -> tuple[Driver, ...]:
    # With intra-process communication, the IMU's transform would not be a static one.
    frames = "publish_tf:=false", "publish_map_tf:=false", "publish_imu_tf:=true"
    arguments = f"camera_model:={model}", *frames, "enable_ipc:=false"
    launch_file, file_argument = "zed_camera.launch.py", "ros_params_override_path"
    return tuple(
        Driver("zed_wrapper", since, folder, launch_file, file_argument, arguments)
        for since, folder in (((5, 1), "zed"), ((4, 2), "zed_4"))
    )


def _oak(model: str) -> tuple[Driver, ...]:
    # Version 2's TF from the calibration exchanges axes, and its IMU's quaternion may not be a
    # unit one. The model's URDF has neither fault.
    by_urdf = f"camera_model:={model}", "publish_tf_from_calibration:=false", "rectify_rgb:=false"
    calibrated = ("publish_tf_from_calibration:=true",)
    return (
        Driver("depthai_ros_driver", (2, 10), "oakd", "camera.launch.py", "params_file", by_urdf),
        *(
            Driver(package, (3, 0), "oakd_3", "driver.launch.py", "params_file", calibrated)
            for package in ("depthai_ros_driver", "depthai_ros_driver_v3")
        ),
    )


_REALSENSE = (Driver("realsense2_camera", (4, 55), "realsense", "rs_launch.py", "config_file"),)
PRESETS = {
    "d435i": _REALSENSE,
    "d455": _REALSENSE,
    "zed": _zed("zed2i"),
    **{model: _zed(model) for model in ("zed2", "zed2i", "zedm", "zedx")},
    "oakd": _oak("OAK-D"),
    "oakdpro": _oak("OAK-D-PRO"),
}
"""The first driver of each is assumed where none is installed."""


def choose_driver(rig: str, version: str, prefixes: Mapping[str, str]) -> Driver | None:
    """The preset's driver for the given `version`, or else the installed one. None if no preset.

    `prefixes` says where each ROS package is installed.
    """
    drivers = PRESETS.get(rig.lower().replace("-", ""))
    if drivers is None:
        return None
    installed = [driver for driver in drivers if driver.package in prefixes]
    if not (installed or version):
        return drivers[0]
    fitting = []
    for driver in installed or drivers:
        text = version or _installed_version(driver.package, prefixes[driver.package])
        if not re.fullmatch(r"\d+(\.\d+)*", text):
            raise InputError(f"driver_version:= takes a version such as 5.0, not '{text}'")
        if (*map(int, text.split(".")), 0) >= driver.since:
            fitting.append(driver)
    if not fitting:
        oldest = ".".join(map(str, min(driver.since for driver in drivers)))
        raise InputError(f"rig:={rig} needs {drivers[0].package} {oldest} or newer, not {text}")
    return max(fitting, key=lambda driver: driver.since)


def _installed_version(package: str, prefix: str) -> str:
    manifest = Path(prefix, "share", package, "package.xml")
    try:
        return ElementTree.parse(manifest).findtext("version", "").strip()
    except (OSError, ElementTree.ParseError) as error:
        raise InputError(f"cannot read {manifest}: give driver_version:=") from error
