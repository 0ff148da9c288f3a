"""The pendulums behind the two topics of a ros2_control robot."""

import array
import time
from collections.abc import Callable

import numpy as np
from rclpy.node import Node
from sensor_msgs.msg import JointState
from std_msgs.msg import Float64MultiArray

from plant_sim.pendulums import Pendulums

_PHYSICS_SECONDS = 0.001


class PendulumRobot(Node):
    """Runs on the wall clock. Like a `forward_command_controller`, it keeps a command for ever."""

    def __init__(
        self,
        namespace: str,
        every: Callable[[float, Callable[[], None]], None],
        names: list[str],
        interval: float,
        state_topic: str,
        command_topic: str,
        command_order: list[str],
    ) -> None:
        """`names` are the joints along the chain, and `interval` the seconds between states."""
        super().__init__("pendulums", namespace=namespace, start_parameter_services=False)
        self._pendulums = Pendulums(len(names), _PHYSICS_SECONDS)
        self._torques = np.zeros(len(names))
        self._commanded = [names.index(joint) for joint in command_order]
        self._message = JointState(name=names)
        self._states = self.create_publisher(JointState, state_topic, 1)
        self.create_subscription(Float64MultiArray, command_topic, self._hear, 1)
        self._time = time.monotonic()
        every(interval, self._publish)

    def _catch_up(self) -> None:
        for _ in range(int((time.monotonic() - self._time) / _PHYSICS_SECONDS)):
            self._pendulums.advance(self._torques)
            self._time += _PHYSICS_SECONDS

    def _hear(self, command: Float64MultiArray) -> None:
        self._catch_up()
        if len(command.data) == len(self._commanded):
            self._torques[self._commanded] = command.data

    def _publish(self) -> None:
        self._catch_up()
        message = self._message
        message.header.stamp = self.get_clock().now().to_msg()
        message.position = array.array("d", self._pendulums.angles.tobytes())
        message.velocity = array.array("d", self._pendulums.velocities.tobytes())
        self._states.publish(message)
