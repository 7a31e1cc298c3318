"""ROS parameters, generated from the settings model."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from pydantic import BaseModel, Field, ValidationError
from rcl_interfaces.msg import ParameterDescriptor
from rclpy.node import Node

from gmmloc_ros.config import Settings
from gmmloc_ros.config.section import Section
from gmmloc_ros.config.variants import DEFAULT_VARIANT
from gmmloc_ros.errors import InputError
from gmmloc_ros.io.settings import load_settings

_OF_ROS_ITSELF = "use_sim_time", "start_type_description_service", "qos_overrides"
_OF_EVERY_NODE = "config", "variant"


class Arguments(Section):
    """What the commands take as arguments. One parameter file may give them to every node."""

    config: str = ""
    """A settings file, as for `gmmloc localize --config`. Parameters override it."""
    variant: str = DEFAULT_VARIANT
    """A row of the paper's tables, as for `gmmloc localize --variant`."""
    map: str = ""
    """The map's folder."""
    calibration: str = ""
    """A calibration file or a EuRoC folder. Without it, CameraInfo and static TF are read."""
    out: str = ""
    """A new folder to save the run in, as `gmmloc localize` does."""
    start: str = ""
    """The vehicle's rough pose in the map at the first image: 'x y z qx qy qz qw'."""
    recording: str = ""
    """A EuRoC folder or a bag."""
    rate: float = Field(1.0, gt=0)
    """Speed of playing, as a factor."""
    loop: bool = False
    """Start again at the recording's end."""


def read_parameters(node: Node, own: tuple[str, ...]) -> tuple[Settings, Arguments]:
    """Declare every setting and the node's `own` arguments, described and read-only.

    The node must have declared its overrides automatically, so that a misspelt one is seen.
    """
    given = {
        name: parameter.value
        for name, parameter in node.get_parameters_by_prefix("").items()
        if name.partition(".")[0] not in _OF_ROS_ITSELF
    }
    for name in given:
        node.undeclare_parameter(name)
    named = {name: given.pop(name) for name in Arguments.model_fields if name in given}
    try:
        arguments = Arguments(**named)
    except ValidationError as error:
        first = error.errors()[0]
        raise InputError(f"parameter '{first['loc'][0]}': {first['msg']}") from error
    settings = load_settings(optional_path(arguments.config), given, arguments.variant)
    mine = [entry for entry in _entries(arguments) if entry[0] in (*own, *_OF_EVERY_NODE)]
    for name, value, description in (*mine, *_entries(settings)):
        descriptor = ParameterDescriptor(
            description=description, read_only=True, dynamic_typing=value is None
        )
        node.declare_parameter(name, value, descriptor, ignore_override=True)
    return settings, arguments


def optional_path(text: str) -> Path | None:
    return Path(text).expanduser() if text else None


def _entries(model: BaseModel, prefix: str = "") -> Iterator[tuple[str, Any, str]]:
    """The dotted name, plain value and help of each field."""
    plain = model.model_dump(mode="json")
    for name, field in type(model).model_fields.items():
        if isinstance(value := getattr(model, name), BaseModel):
            yield from _entries(value, f"{prefix}{name}.")
        else:
            yield prefix + name, plain[name], field.description or ""
