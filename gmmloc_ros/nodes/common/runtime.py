"""Nodes as a process: its logging and its threads."""

import gc
import logging
import sys
import threading
import traceback
from collections.abc import Callable, Sequence

import rclpy
from rclpy.logging import get_logger
from rclpy.signals import SignalHandlerOptions

from gmmloc_ros.memory import release_start_up_memory
from gmmloc_ros.nodes.common.base import BaseNode

Make = Callable[[], BaseNode]
_MOST_RESTARTS = 3
_THREAD_SLICE_S = 0.001  # the tracker waits this long for the interpreter, at each call into C


class _ToRosLog(logging.Handler):
    """Takes the library's warnings to the node's log, and so to /rosout."""

    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.logger = get_logger("gmmloc")

    def emit(self, record: logging.LogRecord) -> None:
        self.logger.warning(record.getMessage())


def spin(
    make: Make, beside: Sequence[Make], running: threading.Event, stop: threading.Event
) -> None:
    """Spin until `stop` is set or the node has finished. `running` is set once it is ready.

    The nodes `beside` it get a thread each, so that it never waits for their work.
    """
    rclpy.init(signal_handler_options=SignalHandlerOptions.NO)
    node, companions, ended = None, [], threading.Event()
    try:
        logging.getLogger("gmmloc_ros").addHandler(handler := _ToRosLog())
        release_start_up_memory()
        node = make()
        handler.logger = node.get_logger()
        for other in beside:
            sys.setswitchinterval(_THREAD_SLICE_S)
            companions.append(_Companion(other, ended))
            companions[-1].start()
        while not (stop.is_set() or node.finished):
            node.loop.spin_once()
            if node.ready and not running.is_set():
                running.set()
                # A full collection over the libraries' objects takes longer than a frame.
                gc.collect()
                gc.freeze()
    finally:
        ended.set()
        if node is not None:
            _destroy(node)
        for companion in companions:
            companion.join()
        rclpy.try_shutdown()


class _Companion(threading.Thread):
    """A node that fails here is made anew, as a launch would restart its process."""

    def __init__(self, make: Make, ended: threading.Event) -> None:
        super().__init__()
        self._make, self._ended, self._first = make, ended, make()

    def run(self) -> None:
        for attempt in range(1 + _MOST_RESTARTS):
            try:
                self._spin(self._make() if attempt else self._first)
                return
            except Exception:
                get_logger("gmmloc").error(f"a node failed:\n{traceback.format_exc()}")

    def _spin(self, node: BaseNode) -> None:
        try:
            while not self._ended.is_set():
                node.loop.spin_once()
        finally:
            _destroy(node)


def _destroy(node: BaseNode) -> None:
    node.close()
    node.destroy_node()
