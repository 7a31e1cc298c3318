"""A plan as the actions of `ros2 launch`."""

import time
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
    Shutdown,
    TimerAction,
)
from launch.launch_description import LaunchDescription
from launch_ros.actions import Node

from gmmloc_ros.errors import GmmlocError
from gmmloc_ros.nodes.launching.plan import Installation, Plan, wants_rviz
from gmmloc_ros.nodes.launching.restarts import Supervisor, Verdict
from gmmloc_ros.nodes.transport.dds import large_buffers

PACKAGE = "gmmloc_ros"
Declared = Mapping[str, tuple[str | None, str]]
"""Each argument's default, or None if it is required, and its description."""
LOCALIZING: Declared = {
    "map": ("", "The map's folder. Without one there is only odometry"),
    "start": ("", "The vehicle's rough pose in the map: 'x y z qx qy qz qw'"),
    "calibration": ("", "A calibration file or EuRoC folder, to override any other"),
    "config": ("", "A settings file"),
    "out": ("", "A new folder to save the run in"),
    "rviz": ("false", "Start RViz"),
    "composed": ("false", "Run the five nodes in one process"),
}
CAMERA_DRIVER: Declared = {
    "driver": ("true", "Start the preset's camera driver too"),
    "driver_version": ("", "The driver's version, if it is not the one installed here"),
}
_RESTART_DELAY_S = 0.5


def describe(
    arguments: Declared, plan: Callable[[Mapping[str, str], Installation], Plan]
) -> LaunchDescription:
    declared = [
        DeclareLaunchArgument(name, default_value=default, description=text)
        for name, (default, text) in arguments.items()
    ]

    def start(context: Any) -> list[Any]:
        given, prefixes = context.launch_configurations, get_packages_with_prefixes()
        installation = Installation(Path(get_package_share_directory(PACKAGE)), prefixes)
        return _Launch(plan(given, installation), installation, wants_rviz(given, prefixes)).start()

    return LaunchDescription([*declared, OpaqueFunction(function=start)])


class _Launch:
    """`launch` returns a failure only for an exception, after which it still stops every process.

    Its own `respawn` has no limit on Humble, and cannot tell one exit from another.
    """

    def __init__(self, plan: Plan, installation: Installation, rviz: bool) -> None:
        self._plan, self._installation, self._rviz = plan, installation, rviz
        self._recorded = "player" in plan.roles
        self._supervisor = Supervisor(self._recorded)

    def start(self) -> list[Any]:
        nodes = [self._node(role) for role in self._plan.roles]
        return nodes + self._viewer() + self._driver() + self._recorder()

    def _node(self, role: str) -> Any:
        return Node(
            package=PACKAGE,
            executable=f"gmmloc_{role}",
            parameters=[*self._plan.files, self._plan.parameters],
            remappings=self._plan.remappings,
            output="screen",
            on_exit=partial(self._on_exit, role, time.monotonic()),
        )

    def _on_exit(self, role: str, started_s: float, event: Any, context: Any) -> list[Any]:
        if context.is_shutdown:
            if role == "tracker" and self._supervisor.abandoned:
                raise GmmlocError(f"these nodes failed: {', '.join(self._supervisor.abandoned)}")
            return []
        verdict = self._supervisor.judge(role, event.returncode, time.monotonic() - started_s)
        if verdict is Verdict.FAIL:
            raise GmmlocError(f"gmmloc_{role} failed with status {event.returncode}")
        if verdict is Verdict.RESTART:
            return [TimerAction(period=_RESTART_DELAY_S, actions=[self._node(role)])]
        if verdict is Verdict.ABANDON:
            return [LogInfo(msg=f"gmmloc_{role} keeps failing, and is not started again")]
        return [] if self._rviz else [Shutdown(reason="the recording has ended")]

    def _viewer(self) -> list[Any]:
        if not self._rviz:
            return []
        layout = ["-d", str(self._installation.share / "rviz" / "gmmloc.rviz")]
        layout += [] if "map" in self._plan.parameters else ["-f", "odom"]
        clock = {"use_sim_time": self._recorded}
        return [Node(package="rviz2", executable="rviz2", arguments=layout, parameters=[clock])]

    def _driver(self) -> list[Any]:
        """In a launch of its own, so that its arguments and ours do not mix."""
        if not self._plan.driver:
            return []
        package, command = self._plan.driver[0], ["ros2", "launch", *self._plan.driver]
        if package not in self._installation.prefixes:
            return [LogInfo(msg=f"{package} is not installed. On its host: {' '.join(command)}")]
        return [ExecuteProcess(cmd=command, output="screen", additional_env=large_buffers())]

    def _recorder(self) -> list[Any]:
        if not self._plan.recorder:
            return []
        recorder = ExecuteProcess(
            cmd=["ros2", "bag", "record", *self._plan.recorder],
            output="screen",
            additional_env=large_buffers(),
            sigterm_timeout="60",  # it writes its cache out as it closes
            on_exit=_on_recorder_exit,
        )
        return [recorder]


def _on_recorder_exit(event: Any, context: Any) -> list[Any]:
    """Ctrl-C may reach the recorder before the launch."""
    if context.is_shutdown:
        return []
    if event.returncode:
        raise GmmlocError(f"`ros2 bag record` failed with status {event.returncode}")
    return [Shutdown(reason="the recorder has ended")]
