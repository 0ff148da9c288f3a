"""A simulated robot behind the two topics of ros2_control."""

import array
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, Protocol

import numpy as np
from rclpy.node import Node
from sensor_msgs.msg import JointState
from std_msgs.msg import Float64MultiArray

from d3lmpc_core.numerics.arrays import Floats
from plant_sim.mechanism import Mechanism
from plant_sim.pendulums import Pendulums

_PHYSICS_SECONDS = 0.001


class Body(Protocol):
    @property
    def angles(self) -> Floats: ...

    @property
    def velocities(self) -> Floats: ...

    def advance(self, torques: Floats, /) -> None: ...


class Arm:
    """In the file's own positions and controls. It stands still until it is first advanced."""

    def __init__(self, mechanism: Mechanism) -> None:
        self._mechanism, self._motion, self._state = mechanism, mechanism.motion(), mechanism.x0
        self._motion.start(self._state)

    @property
    def angles(self) -> Floats:
        return self._mechanism.home + self._state[0::2]

    @property
    def velocities(self) -> Floats:
        return self._state[1::2]

    def advance(self, controls: Floats) -> None:
        rest = self._mechanism.rest
        self._state = self._motion.advance(self._state, controls - rest, 0 * rest)


class JointRobot(Node):
    """Runs on the wall clock. Like a `forward_command_controller`, it keeps a command for ever.

    An arm's brakes hold it until its first command.
    """

    def __init__(
        self,
        namespace: str,
        every: Callable[[float, Callable[[], None]], None],
        names: list[str],
        interval: float,
        state_topic: str,
        command_topic: str,
        command_order: list[str],
        **arm: Any,
    ) -> None:
        """`interval` is the seconds between states. An `arm` is given by its `file` and whether it
        is driven `by_torque`. Without one, `names` are those of a chain of pendulums."""
        node = "arm" if arm else "pendulums"
        super().__init__(node, namespace=namespace, start_parameter_services=False)
        self._body: Body
        if arm:
            mechanism = Mechanism(Path(arm["file"]), _PHYSICS_SECONDS, arm["by_torque"], names)
            self._body, self._controls = Arm(mechanism), mechanism.rest.copy()
        else:
            self._body, self._controls = (
                Pendulums(len(names), _PHYSICS_SECONDS),
                np.zeros(len(names)),
            )
        self._is_braked = bool(arm)
        self._commanded = [names.index(joint) for joint in command_order]
        self._message = JointState(name=names)
        self._states = self.create_publisher(JointState, state_topic, 1)
        self.create_subscription(Float64MultiArray, command_topic, self._hear, 1)
        self._time = time.monotonic()
        every(interval, self.publish)

    def _catch_up(self) -> None:
        for _ in range(int((time.monotonic() - self._time) / _PHYSICS_SECONDS)):
            if not self._is_braked:
                self._body.advance(self._controls)
            self._time += _PHYSICS_SECONDS

    def _hear(self, command: Float64MultiArray) -> None:
        self._catch_up()
        if len(command.data) == len(self._commanded):
            self._controls[self._commanded], self._is_braked = command.data, False

    def publish(self) -> None:
        self._catch_up()
        message = self._message
        message.header.stamp = self.get_clock().now().to_msg()
        message.position = array.array("d", self._body.angles.tobytes())
        message.velocity = array.array("d", self._body.velocities.tobytes())
        self._states.publish(message)
