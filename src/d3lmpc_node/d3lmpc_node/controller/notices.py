"""Logs a controller's warnings without making its commands late."""

import inspect
from collections import deque
from collections.abc import Mapping

from rclpy.node import Node

from d3lmpc_core.messages import Notice
from d3lmpc_core.runtime.controller import Controller
from d3lmpc_node.process.loop import Process

_MOST_WAITING = 1000


class Notices:
    """rclpy takes half a millisecond to log a line, so in real time that is done between steps."""

    def __init__(self, process: Process, nodes: Mapping[str, Node], controller: Controller) -> None:
        self._process, self._nodes, self._controller = process, nodes, controller
        self._waiting: deque[Notice] = deque(maxlen=_MOST_WAITING)
        self._realtime = controller.group.settings.realtime
        if self._realtime:
            # For its first line rclpy would have `inspect` list every module, in some 50 ms.
            inspect.getmodule(inspect.currentframe())
        process.at_end(self._say_all)

    def add(self, notice: Notice) -> None:
        self._waiting.append(notice)
        if not self._realtime:
            self._say_all()

    def say_when_idle(self) -> None:
        """Call whenever a step may have ended. A state that comes meanwhile waits for one line."""
        planner = self._controller.planner
        if self._waiting and not (planner is not None and planner.solving):
            self._process.at(0.0, self._say_next)

    def _say_next(self) -> None:
        self._say()
        self.say_when_idle()

    def _say_all(self) -> None:
        while self._waiting:
            self._say()

    def _say(self) -> None:
        notice = self._waiting.popleft()
        self._nodes[notice.subsystem].get_logger().warning(notice.text)
