"""A ROS node for the commands that only listen."""

import os
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import rclpy
from rclpy.executors import SingleThreadedExecutor
from rclpy.node import Node

from d3lmpc.launcher import dds, isolation
from d3lmpc_node.process.loop import start_ros

_SPIN_SECONDS = 0.05


class Onlooker:
    def __init__(self, node: Node) -> None:
        self.node, self.executor = node, SingleThreadedExecutor()
        self.executor.add_node(node)

    def listen(self, seconds: float, enough: Callable[[], bool] = lambda: False) -> None:
        end = time.monotonic() + seconds
        while not enough() and (left := end - time.monotonic()) > 0:
            self.executor.spin_once(min(left, _SPIN_SECONDS))


@contextmanager
def onlooker(name: str, on_loopback: bool) -> Iterator[Onlooker]:
    with tempfile.TemporaryDirectory() as folder:
        domain = isolation.domain()
        if on_loopback:
            environment = dds.loopback_environment(Path(folder), domain, processes=1)
        else:
            environment = dds.system_environment(Path(folder))
        for key, value in (environment | {"ROS_LOG_DIR": folder}).items():
            os.environ.pop(key, None)
            if value is not None:
                os.environ[key] = value
        start_ros([])
        own = Onlooker(Node(f"_d3lmpc_{name}_{os.getpid()}", start_parameter_services=False))
        try:
            yield own
        finally:
            nodes = own.executor.get_nodes()
            own.executor.shutdown()
            for node in nodes:
                node.destroy_node()
            rclpy.shutdown()
