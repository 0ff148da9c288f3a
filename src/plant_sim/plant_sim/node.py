"""The simulator as a ROS 2 node. It speaks `State` and `Command`, and shows an arm's joints."""

import array
import math
import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from d3lmpc_msgs.msg import Command, State
from rclpy.node import Node
from rclpy.qos import QoSProfile, ReliabilityPolicy
from sensor_msgs.msg import JointState

from d3lmpc_core.errors import D3lmpcError
from d3lmpc_core.numerics.arrays import Floats
from d3lmpc_core.robot.joints import Joint
from d3lmpc_core.topics import topic
from plant_sim.drives import Drives
from plant_sim.simulator import Simulator

_REPEAT_SECONDS = 0.2
# Acknowledging commands would gain nothing: lock-step asks again, and real time cannot wait.
_COMMANDS = QoSProfile(depth=8, reliability=ReliabilityPolicy.BEST_EFFORT)
# In real time, an actuator holds a command for so many further steps and then drops it.
_HOLD_STEPS = 1


class Transition(NamedTuple):
    """One step of control, with the true states."""

    step: int
    x: Floats
    u: Floats
    next_x: Floats
    seconds: float
    # Subsystems whose command for the next step came before that step.
    on_time: int


class PlantNode(Node):
    """Waits for every command of a step, or in real time for none. It records in lock-step."""

    def __init__(
        self,
        namespace: str,
        simulator: Simulator,
        steps: int,
        period: float | None,
        drives: Drives,
        joints: Sequence[Joint],
        every: Callable[[float, Callable[[], None]], None],
        on_transition: Callable[[Transition], None],
        on_error: Callable[[D3lmpcError], None],
    ) -> None:
        """`period` is None in lock-step. Actuators without a fresh command apply the safe input.

        `every(seconds, callback)` repeats a callback on a steady clock.
        """
        super().__init__("plant", namespace=namespace, start_parameter_services=False)
        self._simulator, self._period, self._drives = simulator, period, drives
        self._on_transition, self._on_error = on_transition, on_error
        self._end = simulator.first_control_step + steps
        network = simulator.plant.network
        self._of_measured, self._of_inputs = network.layout("measured"), network.layout("inputs")
        self._outlets = {
            i: self.create_publisher(State, topic(namespace, i, "state"), 4) for i in network.names
        }
        for name in network.names:
            self.create_subscription(
                Command, topic(namespace, name, "command"), partial(self._hear, name), _COMMANDS
            )

        self._reports = {
            name: self.create_publisher(Command, topic(namespace, name, "applied"), 4)
            for name in network.names
            if drives.decides.any()
        }
        self._joints = joints
        if joints:
            self._joint_states = self.create_publisher(JointState, "/joint_states", 4)

        self._message = State()
        # The input in force, the newest commands, and which of those stand for the safe input.
        self._u, self._next_u = np.zeros((2, self._of_inputs.size))
        self._is_safe = np.ones(self._of_inputs.size, dtype=np.bool_)
        self._commanded_step = dict.fromkeys(network.names, -2 - _HOLD_STEPS)
        self.missing = set(network.names)
        self._sent_at = self._repeated_at = self._answered_at = 0.0
        self._every = every
        self._started = self._ticking = False
        every(_REPEAT_SECONDS / 2, self._repeat)

    @property
    def finished(self) -> bool:
        return self._simulator.step >= self._end

    def halt(self) -> None:
        self._end = self._simulator.step

    def resume(self, ready: bool) -> None:
        """Start recording, or start the control run if the controllers are `ready` for it."""
        if self._started or not (ready or self._simulator.recording):
            return
        self._started = True
        self._drives.reset()
        if self._period is not None and not self._simulator.recording:
            self._ticking, self._is_safe[:] = True, True
            self._u = self._drives.first(self._simulator.measured)
            self._report(self._simulator.step)
            self._every(self._period, self._tick)
        self._begin_step()

    def _begin_step(self) -> None:
        # One that is unplugged gets its state, NaN, but it may have no controller to answer.
        self.missing = self._outlets.keys() - self._simulator.unplugged
        self._sent_at = time.monotonic()
        self._publish()

    def _publish(self) -> None:
        message, measured = self._message, self._simulator.measured
        message.header.stamp = self.get_clock().now().to_msg()
        message.step = self._simulator.step
        for name, outlet in self._outlets.items():
            if name in self.missing or name in self._simulator.unplugged:
                message.x = array.array("d", measured[self._of_measured[name]].tobytes())
                outlet.publish(message)
        self._repeated_at = time.monotonic()
        if self._joints and self._joint_states.get_subscription_count():
            self._show_joints(message.header)

    def _show_joints(self, header: Any) -> None:
        x, joints = self._simulator.measured, self._joints
        own = [x[self._of_measured[joint.subsystem]] for joint in joints]
        positions, speeds = np.array([j.state(x) for j, x in zip(joints, own, strict=True)]).T
        message = JointState(header=header, name=[joint.name for joint in joints])
        message.position = positions.tolist()
        message.velocity = [] if np.isnan(speeds).all() else speeds.tolist()
        self._joint_states.publish(message)

    def _actuate(self, delay: int) -> Floats:
        step, measured = self._simulator.step, self._simulator.measured
        u = self._drives(step, measured, self._next_u.copy(), self._is_safe.copy(), delay)
        self._report(step + delay)
        return u

    def _report(self, step: int) -> None:
        for name, outlet in self._reports.items():
            outlet.publish(
                Command(step=step, u=self._drives.applied[self._of_inputs[name]].tolist())
            )

    def _repeat(self) -> None:
        waiting = self._started and not self._ticking and not self.finished
        if waiting and time.monotonic() > self._repeated_at + _REPEAT_SECONDS:
            self._publish()

    def _hear(self, name: str, command: Command) -> None:
        due = self._simulator.step + 1 if self._ticking else self._simulator.step
        oldest = max(self._commanded_step[name], due - _HOLD_STEPS) if self._ticking else due
        own, u, step = self._of_inputs[name], command.u, command.step
        if not (self._started and oldest <= step <= due) or self.finished:
            return
        if len(u) != own.stop - own.start or not all(map(math.isfinite, u)):
            return
        self._next_u[own], self._commanded_step[name] = u, step
        # A controller's safe input may have been changed while running, so a number is obeyed.
        self._is_safe[own] = command.status == Command.SAFE and self._drives.decides[own].all()
        if step == due and name in self.missing:
            self.missing.remove(name)
            self._answered_at = time.monotonic()
            if not self.missing and not self._ticking:
                self._advance(self._actuate(0))

    def _tick(self) -> None:
        if self.finished:
            return
        if self.missing:
            self._answered_at = time.monotonic()
        for name in self.missing:
            if self._commanded_step[name] < self._simulator.step + 1 - _HOLD_STEPS:
                self._is_safe[self._of_inputs[name]] = True
        applied, self._u = self._u, self._actuate(1)
        self._advance(applied)

    def _advance(self, u: Floats) -> None:
        simulator = self._simulator
        step, x, recording = simulator.step, simulator.x, simulator.recording
        seconds, on_time = self._answered_at - self._sent_at, len(self._outlets) - len(self.missing)
        try:
            simulator.advance(u)
        except D3lmpcError as error:
            self._end = step
            self._on_error(error)
            return
        if recording and not simulator.recording:
            self._started = False
        elif not self.finished:
            self._begin_step()
        if not recording:
            self._on_transition(Transition(step, x, u, simulator.x, seconds, on_time))
