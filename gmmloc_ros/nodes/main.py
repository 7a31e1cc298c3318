"""The executables. Each imports only its own node, and only once signals are taken care of."""

import faulthandler
import os
import signal
import sys
import threading
from importlib import import_module
from importlib.util import find_spec
from types import FrameType

from gmmloc_ros.errors import DependencyError, GmmlocError
from gmmloc_ros.nodes.transport.dds import large_buffers
from gmmloc_ros.threads import quiet_environment

ROLES = ("map_server", "relocalizer", "tracker", "seeder", "smoother")
COMPOSED = "composed"
"""All of `ROLES` in one process."""
BAD_INPUT = 2
"""The exit status of a node that would fail again if it were restarted."""
_LONGEST_STOP_S = 20


def run(role: str) -> int:
    """Run one node until it is done or is told to stop, and return the exit status."""
    running, stop = threading.Event(), threading.Event()

    def on_signal(number: int, frame: FrameType | None) -> None:
        # A node at work finishes its callback, so that what it writes is whole.
        if stop.is_set():
            return
        _end_within(_LONGEST_STOP_S)
        stop.set()
        if not running.is_set():
            raise KeyboardInterrupt

    try:
        signal.signal(signal.SIGINT, on_signal)
        signal.signal(signal.SIGTERM, on_signal)
        quiet_environment()
        if role in ("tracker", "player", COMPOSED):  # only those that send images need the room
            os.environ.update(large_buffers())
        if find_spec("rclpy") is None:
            raise DependencyError("rclpy is missing: source ROS 2, or install gmmloc_ros[ros]")
        from gmmloc_ros.nodes.common.runtime import spin

        roles = ["tracker", *(r for r in ROLES if r != "tracker")] if role == COMPOSED else [role]
        first, *others = (import_module(f"gmmloc_ros.nodes.{name}").NODE for name in roles)
        spin(first, others, running, stop)
    except KeyboardInterrupt:
        pass
    except GmmlocError as error:
        sys.stderr.write(f"gmmloc_{role}: {error}\n")
        return BAD_INPUT
    except Exception:
        # A compiled module that is interrupted while it loads raises an error of its own.
        if running.is_set() or not stop.is_set():
            raise
    finally:
        signal.signal(signal.SIGINT, signal.SIG_IGN)  # a launch repeats the terminal's Ctrl-C
    return 0


def _end_within(seconds: int) -> None:
    """Wherever it hangs, a library's exit included, the process then logs its stacks and dies."""
    faulthandler.register(signal.SIGALRM, chain=True)
    signal.alarm(seconds)


def map_server() -> int:
    return run("map_server")


def relocalizer() -> int:
    return run("relocalizer")


def tracker() -> int:
    return run("tracker")


def seeder() -> int:
    return run("seeder")


def smoother() -> int:
    return run("smoother")


def composed() -> int:
    return run(COMPOSED)


def player() -> int:
    return run("player")
