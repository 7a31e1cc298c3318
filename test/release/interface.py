"""Prints the public interface of the checkout in the working directory, as JSON.

A release is pinned by saving this output beside this file, under the name of its commit.
"""

import dataclasses
import importlib.machinery
import inspect
import json
import runpy
import sys
from typing import Literal, get_args, get_origin, get_type_hints
from unittest import mock

import typer
from pydantic import BaseModel

import gmmloc_ros
from gmmloc_ros.cli.main import app
from gmmloc_ros.config.variants import VARIANTS
from gmmloc_ros.messages import State


def functions():
    public = (getattr(gmmloc_ros, name) for name in gmmloc_ros.__all__)
    return {each.__name__: _arguments(each) for each in public if inspect.isfunction(each)}


def _arguments(function):
    arguments = inspect.signature(function).parameters.values()
    return {
        "positional": [each.name for each in arguments if each.kind is each.POSITIONAL_OR_KEYWORD],
        "all": [each.name for each in arguments],
        "required": [each.name for each in arguments if each.default is each.empty],
    }


def fields(kind):
    """The dotted name of each field of a result, and of the results within it."""
    hints = get_type_hints(kind)
    for field in dataclasses.fields(kind):
        yield field.name
        for inner in (hints[field.name], *get_args(hints[field.name])):
            if dataclasses.is_dataclass(inner):
                yield from (f"{field.name}.{name}" for name in fields(inner))


def commands(command, path):
    arguments = [each for each in command.params if each.param_type_name == "argument"]
    options = [each for each in command.params if each not in arguments]
    places = {each.name: f"argument {place}" for place, each in enumerate(arguments, 1)}
    found = {
        path: {
            "all": [*places.values(), *(flag for each in options for flag in each.opts)],
            "required": [places.get(p.name, p.opts[0]) for p in command.params if p.required],
            "switches": [each.opts[0] for each in options if each.is_flag],
        }
    }
    for name, inner in getattr(command, "commands", {}).items():
        found |= commands(inner, f"{path} {name}")
    return found


def settings(model, prefix=""):
    """Each setting with values that it takes: its choices, or else its default."""
    plain = model.model_dump(mode="json")
    for name, value in model:
        kind = type(model).model_fields[name].annotation
        if isinstance(value, BaseModel):
            yield from settings(value, f"{prefix}{name}.")
        else:
            choices = get_args(kind) if get_origin(kind) is Literal else [plain[name]]
            yield prefix + name, list(choices)


class _StandInLaunch:
    """An import hook, since `launch` is only installed with a ROS distribution."""

    def __init__(self):
        self.declare = mock.Mock()

    def find_spec(self, name, path, target=None):
        if name.partition(".")[0] in ("launch", "launch_ros", "ament_index_python"):
            return importlib.machinery.ModuleSpec(name, self, is_package=True)

    def create_module(self, spec):
        module = mock.MagicMock(__path__=[], __spec__=spec, DeclareLaunchArgument=self.declare)
        module.get_package_share_directory.return_value = "."
        return module

    def exec_module(self, module):
        pass


def launch_arguments():
    stand_in, found = _StandInLaunch(), {}
    sys.meta_path.insert(0, stand_in)
    for name in ("euroc.launch.py", "live.launch.py"):
        stand_in.declare.reset_mock()
        runpy.run_path(f"launch/{name}")["generate_launch_description"]()
        calls = stand_in.declare.call_args_list
        found[name] = {
            "all": [call.args[0] for call in calls],
            "required": [c.args[0] for c in calls if c.kwargs.get("default_value") is None],
        }
    return found


def interface():
    results = "MapInfo", "RunSummary", "Score"
    return {
        "names": sorted(gmmloc_ros.__all__),
        "functions": functions(),
        "results": {name: list(fields(getattr(gmmloc_ros, name))) for name in results},
        "commands": commands(typer.main.get_command(app), "gmmloc"),
        "settings": dict(settings(gmmloc_ros.Settings())),
        "variants": list(VARIANTS),
        "states": [state.value for state in State],
        "launch": launch_arguments(),
    }


if __name__ == "__main__":
    sys.stdout.write(json.dumps(interface(), indent=1) + "\n")
