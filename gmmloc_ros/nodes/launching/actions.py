"""A plan as the actions of `ros2 launch`."""

from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

from ament_index_python.packages import get_package_share_directory, get_packages_with_prefixes
from launch.actions import (
    DeclareLaunchArgument,
    ExecuteProcess,
    LogInfo,
    OpaqueFunction,
    RegisterEventHandler,
    Shutdown,
)
from launch.event_handlers import OnProcessExit
from launch.launch_description import LaunchDescription
from launch_ros.actions import Node

from gmmloc_ros.nodes.launching.plan import Plan, wants_rviz
from gmmloc_ros.nodes.main import BAD_INPUT
from gmmloc_ros.nodes.transport.dds import large_buffers

PACKAGE = "gmmloc_ros"
_COMMON: dict[str, tuple[str | None, str]] = {
    "map": (None, "The map's folder"),
    "calibration": ("", "A calibration file or EuRoC folder, to override any other"),
    "config": ("", "A settings file"),
    "out": ("", "A new folder to save the run in"),
    "rviz": ("false", "Start RViz"),
}
_RESPAWN_DELAY_S = 0.5


def share() -> Path:
    return Path(get_package_share_directory(PACKAGE))


def describe(
    arguments: Mapping[str, tuple[str | None, str]], plan: Callable[[Mapping[str, str]], Plan]
) -> LaunchDescription:
    """`arguments` has each one's default, or None if it is required, and its description."""
    declared = [
        DeclareLaunchArgument(name, default_value=default, description=text)
        for name, (default, text) in {**_COMMON, **arguments}.items()
    ]

    def start(context: Any) -> list[Any]:
        given = context.launch_configurations
        return _actions(plan(given), wants_rviz(given, get_packages_with_prefixes()))

    return LaunchDescription([*declared, OpaqueFunction(function=start)])


def _actions(plan: Plan, rviz: bool) -> list[Any]:
    actions: list[Any] = []
    for role in plan.roles:
        node = Node(
            package=PACKAGE,
            executable=f"gmmloc_{role}",
            parameters=[*plan.files, plan.parameters],
            remappings=plan.remappings,
            output="screen",
            respawn=role != "player",
            respawn_delay=_RESPAWN_DELAY_S,
        )
        on_exit = partial(_on_exit, role, "player" in plan.roles, rviz)
        actions += [node, RegisterEventHandler(OnProcessExit(target_action=node, on_exit=on_exit))]
    if rviz:
        layout = ["-d", str(share() / "rviz" / "gmmloc.rviz")]
        clock = {"use_sim_time": "player" in plan.roles}
        actions.append(
            Node(package="rviz2", executable="rviz2", arguments=layout, parameters=[clock])
        )
    return actions + _driver(plan.driver)


def _on_exit(role: str, recorded: bool, rviz: bool, event: Any, context: Any) -> list[Any]:
    """Restarting does not mend bad input. But in flight, no other node may stop the tracker."""
    if context.is_shutdown:
        return []
    if event.returncode == BAD_INPUT and (recorded or role == "tracker"):
        return [Shutdown(reason=f"the {role} cannot start")]
    return [Shutdown(reason="the recording has ended")] if role == "player" and not rviz else []


def _driver(arguments: list[str]) -> list[Any]:
    """In a launch of its own, so that its arguments and ours do not mix."""
    if not arguments:
        return []
    command = ["ros2", "launch", *arguments]
    if arguments[0] not in get_packages_with_prefixes():
        return [LogInfo(msg=f"{arguments[0]} is not installed. On its host: {' '.join(command)}")]
    return [ExecuteProcess(cmd=command, output="screen", additional_env=large_buffers())]
