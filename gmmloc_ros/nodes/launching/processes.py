"""The nodes as child processes, without `ros2 launch`."""

import json
import os
import signal
import subprocess
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

_PATIENCE_S = 30.0


class Processes:
    """Each node's output is appended to `<role>.log` in `logs`."""

    def __init__(self, logs: Path) -> None:
        self.running: dict[str, subprocess.Popen[bytes]] = {}
        self._logs = logs

    def start(self, role: str, parameters: Mapping[str, Any], prefix: Sequence[str] = ()) -> None:
        command = [*prefix, sys.executable, "-m", "gmmloc_ros.nodes", role, "--ros-args"]
        for name, value in parameters.items():
            command += ["-p", f"{name}:={json.dumps(value, default=str, ensure_ascii=False)}"]
        environment = {**os.environ, "ROS_LOG_DIR": str(self._logs / "ros")}
        with (self._logs / f"{role}.log").open("ab") as log:
            self.running[role] = subprocess.Popen(command, stdout=log, stderr=log, env=environment)

    def log(self, role: str) -> str:
        return (self._logs / f"{role}.log").read_text(errors="replace")

    def stop(self, *roles: str, number: int = signal.SIGINT) -> dict[str, int]:
        """Signal these nodes, or else all, and return their exit statuses."""
        stopping = {role: self.running.pop(role) for role in roles or list(self.running)}
        for process in stopping.values():
            process.send_signal(number)
        for process in stopping.values():
            try:
                process.wait(_PATIENCE_S)
            except subprocess.TimeoutExpired:
                process.kill()
        return {role: process.wait() for role, process in stopping.items()}
