"""The bridge's clock, which numbers the steps. It never runs backwards."""

import time
from collections.abc import Callable

from builtin_interfaces.msg import Time
from rclpy.node import Node
from rosgraph_msgs.msg import Clock

from d3lmpc_node import wire
from d3lmpc_node.process.loop import Process

# A sample taken later than this share of the period is not fit to learn from.
_PUNCTUAL = 0.2
_SECOND = 10**9


class Periods:
    """Calls `begin(step, punctual)` as each period starts, on the steady clock or on `/clock`."""

    def __init__(
        self,
        process: Process,
        node: Node,
        period: float,
        use_sim_time: bool,
        begin: Callable[[int, bool], None],
        origin: int,
    ) -> None:
        """`origin` is the time of step 0 on the steady clock, in nanoseconds."""
        self._process, self._node, self._begin = process, node, begin
        self._period, self._use_sim_time = round(period * _SECOND), use_sim_time
        self.step = 0
        # In nanoseconds: the time on `/clock`, and what keeps that rising.
        self._sim_time = self._shift = 0
        self._sim_stamp, self._born = Time(), origin
        if use_sim_time:
            # Not through rclpy's own time source, which raises on a negative time.
            node.create_subscription(Clock, "/clock", self._hear, wire.BEST_EFFORT)
        else:
            process.at(0.0, self._ring)

    def now(self) -> float:
        """In seconds."""
        return self._nanoseconds() / _SECOND

    def stamp(self) -> Time:
        return self._sim_stamp if self._use_sim_time else self._node.get_clock().now().to_msg()

    def _nanoseconds(self) -> int:
        return self._sim_time if self._use_sim_time else time.monotonic_ns() - self._born

    def _hear(self, message: Clock) -> None:
        self._sim_stamp = message.clock
        given = message.clock.sec * _SECOND + message.clock.nanosec
        if given + self._shift < self._sim_time - self._period:
            # A simulator has started over. One number is left out, so that no data span the jump.
            steps = self._sim_time // self._period + 2 - given // self._period
            self._shift = steps * self._period
        self._sim_time = max(self._sim_time, given + self._shift)
        if self._sim_time >= (self.step + 1) * self._period:
            self._process.at(0.0, self._ring)

    def _ring(self) -> None:
        step, lateness = divmod(self._nanoseconds(), self._period)
        if step > self.step:
            self.step = step
            self._begin(step, lateness < _PUNCTUAL * self._period)
        if not self._use_sim_time:
            self._process.at((self._born + (step + 1) * self._period) / _SECOND, self._ring)
