"""One node as a process: its logging and the executor."""

import gc
import logging
import threading
from collections.abc import Callable

import rclpy
from rclpy.executors import SingleThreadedExecutor
from rclpy.logging import get_logger
from rclpy.signals import SignalHandlerOptions

from gmmloc_ros.nodes.common.base import BaseNode


class _ToRosLog(logging.Handler):
    """Takes the library's warnings to the node's log, and so to /rosout."""

    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.logger = get_logger("gmmloc")

    def emit(self, record: logging.LogRecord) -> None:
        self.logger.warning(record.getMessage())


def spin(make: Callable[[], BaseNode], running: threading.Event, stop: threading.Event) -> None:
    """Spin until `stop` is set or the node has finished. `running` is set once it is ready."""
    rclpy.init(signal_handler_options=SignalHandlerOptions.NO)
    node = None
    try:
        logging.getLogger("gmmloc_ros").addHandler(handler := _ToRosLog())
        node = make()
        handler.logger = node.get_logger()
        executor = SingleThreadedExecutor()
        executor.add_node(node)
        while not (stop.is_set() or node.finished):
            executor.spin_once()
            if node.ready and not running.is_set():
                running.set()
                # A full collection over the libraries' objects takes longer than a frame.
                gc.collect()
                gc.freeze()
    finally:
        if node is not None:
            node.close()
            node.destroy_node()
        rclpy.try_shutdown()
