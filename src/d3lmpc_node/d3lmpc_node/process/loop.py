"""The life of one ROS process: its executor, its alarms, its signals and its orderly end."""

import contextlib
import math
import os
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TypeVar

import rclpy
from rclpy.experimental.events_executor import EventsExecutor
from rclpy.node import Node
from rclpy.signals import SignalHandlerOptions

from d3lmpc_core.errors import D3lmpcError, InputError, NotLocalizableError
from d3lmpc_core.topics import DEFAULT_NAMESPACE
from d3lmpc_node.process.lifeline import Lifeline
from d3lmpc_node.process.outcome import LAUNCHER, Outcome

_WATCH_SECONDS = 0.1
_LINGER_SECONDS = 0.05
# How long an ending process waits for another. Launchers kill it only after 8 s or more.
_HAND_OVER_SECONDS = 6.0
_Node = TypeVar("_Node", bound=Node)
Callback = Callable[[], None]


def start_ros(arguments: Sequence[str], context: rclpy.Context | None = None) -> None:
    try:
        # rclpy's own handler would close the context before a last safe command could go out.
        rclpy.init(
            args=["d3lmpc", *arguments],
            context=context,
            signal_handler_options=SignalHandlerOptions.NO,
        )
    except RuntimeError as error:
        reason = " ".join(str(error).split()).partition(", at ")[0]
        raise InputError(f"ROS 2 cannot start: {type(error).__name__}: {reason}") from None


class Process:
    """A module's `start(process, parameters)` adds nodes, which then spin until the end.

    Alarms run on `time.monotonic`, between spells of spinning. They stand in for ROS timers,
    of which `EventsExecutor` dispatches overdue ones again and again until nothing else runs.
    A `D3lmpcError` from an alarm ends the process with its message.
    """

    def __init__(
        self,
        state: Path | None,
        signals: list[int],
        ros_arguments: Sequence[str] = (),
        namespace: str = DEFAULT_NAMESPACE,
        lifeline: Lifeline | None = None,
    ) -> None:
        """`state` is the stem of its outcome and its checkpoint. A process that belongs to no run
        has neither that nor a `lifeline`."""
        start_ros(ros_arguments)
        self._executor = EventsExecutor()
        self.state, self._signals, self._lifeline = state, signals, lifeline
        self.namespace = namespace
        self._nodes: list[Node] = []
        self._last_words: list[Callback] = []
        self._alarms: dict[Callback, float] = {}
        self.ending = False
        self.outcome = Outcome()

    def add(self, node: _Node) -> _Node:
        self._nodes.append(node)
        self._executor.add_node(node)
        return node

    def plain_node(self, name: str, **options: Any) -> Node:
        """Add a node to the rig's namespace that has no parameters to offer."""
        return self.add(
            Node(name, namespace=self.namespace, start_parameter_services=False, **options)
        )

    def at(self, when: float, callback: Callback) -> None:
        """Call back once. This replaces an earlier alarm with the same callback."""
        self._alarms[callback] = when

    def every(self, seconds: float, callback: Callback) -> None:
        """Call back on a fixed grid of times from now, skipping those that were missed."""
        origin = time.monotonic()

        def ring() -> None:
            passed = math.floor((time.monotonic() - origin) / seconds + 1e-6)
            self.at(origin + (passed + 1) * seconds, ring)
            callback()

        self.at(origin + seconds, ring)

    def at_end(self, callback: Callback) -> None:
        """Call back however the process ends, while it can still publish."""
        self._last_words.append(callback)

    def hand_over(self, done: Callable[[], bool], pause: float = 0.01) -> bool:
        """While ending, go on hearing messages until `done()`. False if that took too long."""
        deadline = time.monotonic() + _HAND_OVER_SECONDS
        while not (finished := done()) and time.monotonic() < deadline:
            self._executor.spin_once(pause)
        self._hear_waiting_messages()
        return finished

    def finish(self) -> None:
        """The run has reached its end."""
        self.outcome.finished |= not self.ending
        self._stop()

    def fail(self, error: D3lmpcError) -> None:
        if not self.ending:
            self.outcome.error, self.outcome.exit_status = str(error), error.exit_status
            if isinstance(error, NotLocalizableError) and not error.cure:
                self.outcome.leak = error.subsystem, error.leak
        self._stop()

    def run(self, start: Callable[["Process", dict[str, Any]], None], parameters: Any) -> int:
        try:
            start(self, parameters)
            self.every(_WATCH_SECONDS, self._watch)
            while not self.ending:
                self._spin()
        except D3lmpcError as error:
            self.fail(error)
        finally:
            self.ending = True
            with contextlib.ExitStack() as stack:
                for callback in reversed(self._last_words):
                    stack.callback(callback)
        told = self.state is not None and self.outcome.write(self.state)
        if self.outcome.error and not (told and LAUNCHER in os.environ):
            print(f"error: {self.outcome.error}", file=sys.stderr)
        # Let the last messages leave. The order below avoids leaking shared-memory files.
        time.sleep(_LINGER_SECONDS)
        self._executor.shutdown()
        for node in self._nodes:
            node.destroy_node()
        rclpy.shutdown()
        return self.outcome.exit_status

    def _spin(self) -> None:
        # Only `spin_once`: each call of `spin_until_future_complete` leaks a few bytes.
        while (wait := min(self._alarms.values()) - time.monotonic()) > 0:
            self._executor.spin_once(wait)
        # What came before a deadline is heard before it.
        self._hear_waiting_messages()
        now = time.monotonic()
        for callback in [callback for callback, when in self._alarms.items() if when <= now]:
            if not self.ending:
                del self._alarms[callback]
                callback()

    def _hear_waiting_messages(self) -> None:
        end_of_queue = self._executor.create_task(lambda: None)
        while not end_of_queue.done():
            self._executor.spin_once(0.0)

    def _stop(self) -> None:
        self.ending = True
        self.at(-math.inf, self._watch)

    def _watch(self) -> None:
        if self._signals or (self._lifeline is not None and self._lifeline.is_cut()):
            self._stop()
