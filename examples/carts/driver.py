"""Stands in for the driver of two carts, which springs tie to their rails and to each other."""

import contextlib
from functools import partial

import numpy as np
import rclpy
from d3lmpc_msgs.msg import Command, State
from rclpy.executors import ExternalShutdownException
from rclpy.node import Node

PERIOD = 0.1
CARTS = ("left", "right")


class Driver(Node):
    def __init__(self) -> None:
        super().__init__("driver")
        self._outlets = [self.create_publisher(State, f"{cart}/measured", 1) for cart in CARTS]
        for number, cart in enumerate(CARTS):
            self.create_subscription(Command, f"{cart}/force", partial(self._hear, number), 10)
        self._positions, self._speeds, self._forces = np.zeros((3, len(CARTS)))
        self._commands = [Command(u=[0.0]) for _ in CARTS]
        self._step = 0
        self.create_timer(PERIOD, self._tick)

    def _hear(self, number: int, command: Command) -> None:
        self._commands[number] = command

    def _tick(self) -> None:
        springs = self._positions[::-1] - 2 * self._positions
        self._positions += PERIOD * self._speeds
        self._speeds += PERIOD * (springs - self._speeds + self._forces)
        self._step += 1
        for number, command in enumerate(self._commands):
            # The actuator's own timeout: a command holds for its step and one more.
            self._forces[number] = command.u[0] if command.step >= self._step - 1 else 0.0
            x = [self._positions[number], self._speeds[number]]
            self._outlets[number].publish(State(step=self._step, x=x))
        self.get_logger().info(f"positions {self._positions.round(3)}", throttle_duration_sec=2)


if __name__ == "__main__":
    rclpy.init()
    with contextlib.suppress(KeyboardInterrupt, ExternalShutdownException):
        rclpy.spin(Driver())
