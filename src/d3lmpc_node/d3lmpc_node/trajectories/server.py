"""The process that follows trajectories. A long one must not delay the bridge or a controller."""

import importlib.util
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from d3lmpc_msgs.msg import Command, Schedule, State
from trajectory_msgs.msg import JointTrajectory

from d3lmpc_core.errors import InputError
from d3lmpc_core.robot.follower import Ending, Follower, Goal
from d3lmpc_core.robot.joints import Joint
from d3lmpc_core.robot.trajectory import Point
from d3lmpc_core.topics import topic
from d3lmpc_node import wire
from d3lmpc_node.process.loop import Process

# The oldest that a command may be, in steps, to show that its controller is there.
_COMMAND_AGE = 2


def start(process: Process, parameters: dict[str, Any]) -> None:
    server = Server(process, **parameters)
    if importlib.util.find_spec("control_msgs") is not None:
        from d3lmpc_node.trajectories.action import Action

        Action(process, server)


def seconds_of(duration: Any) -> float:
    return float(duration.sec + duration.nanosec / 1e9)


class Server:
    """It hears the joints' states and commands, and sends their set-points as schedules."""

    def __init__(
        self,
        process: Process,
        joints: Sequence[Sequence[Any]],
        limits: Sequence[Sequence[float]],
        wrapping: Sequence[bool],
        period: float,
        preview: int,
        shadow: bool,
    ) -> None:
        self._joints = [Joint(*own) for own in joints]
        names = [joint.name for joint in self._joints]
        self.follower = Follower(names, np.array(limits), wrapping, period, preview)
        # Is called after each step.
        self.on_step: Callable[[], None] = lambda: None
        self.node = node = process.plain_node("trajectories")
        self._outlets = {}
        for name in dict.fromkeys(joint.subsystem for joint in self._joints):
            own = partial(topic, process.namespace, name)
            self._outlets[name] = node.create_publisher(Schedule, own("schedule"), wire.RELIABLE)
            node.create_subscription(
                State, own("state"), partial(self._hear_state, name), wire.BEST_EFFORT
            )
            hear, leaf = partial(self._hear_command, name), "shadow_" * shadow + "command"
            node.create_subscription(Command, own(leaf), hear, wire.BEST_EFFORT)
        self._states: dict[str, State] = {}
        # For each subsystem, the step of its last command that followed a plan.
        self._planned = dict.fromkeys(self._outlets, -math.inf)
        self._observed: int | None = None
        # That of the last step, on the clock by which trajectories are stamped.
        self.stamp = node.get_clock().now().to_msg()
        own_topic = topic(process.namespace, "joint_trajectory")
        node.create_subscription(JointTrajectory, own_topic, self._hear_trajectory, wire.RELIABLE)

    def prepare(self, message: JointTrajectory, *tolerances: Any) -> Goal | None:
        """None if it is refused. The reason is logged."""
        points = [
            Point(
                seconds_of(own.time_from_start),
                own.positions,
                own.velocities,
                own.accelerations,
                own.effort,
            )
            for own in message.points
        ]
        stamp = seconds_of(message.header.stamp)
        starts_in = stamp - seconds_of(self.stamp) if stamp else None
        try:
            return self.follower.prepare(message.joint_names, points, starts_in, *tolerances)
        except InputError as error:
            self.refuse(str(error))
            return None

    def refuse(self, reason: str) -> None:
        self.node.get_logger().warning(f"trajectory refused: {reason}")

    def send_references(self) -> None:
        if (due := self.follower.references()) is None:
            return
        step, values = due
        for name, outlet in self._outlets.items():
            columns = {}
            for k, joint in enumerate(self._joints):
                if joint.subsystem == name:
                    columns[f"x{joint.position}"] = values[:, 0, k] - joint.origin
                    columns |= {f"x{joint.speed}": values[:, 1, k]} if joint.speed >= 0 else {}
            rows = wire.doubles(np.column_stack([*columns.values()]))
            outlet.publish(Schedule(step=step, entries=list(columns), values=rows))

    def _hear_trajectory(self, message: JointTrajectory) -> None:
        if (goal := self.prepare(message)) is not None:
            self.follower.start(goal)
            self.send_references()

    def _hear_command(self, name: str, command: Command) -> None:
        # Dither is a recording's until a plan has come, and then it is added to plans.
        is_recording = command.status == Command.EXCITING and math.isinf(self._planned[name])
        if command.status != Command.SAFE and not is_recording:
            self._planned[name] = command.step

    def _hear_state(self, name: str, state: State) -> None:
        """A step is observed when all its states are in, or when the next begins."""
        if state.step == self._observed:
            return
        if any(own.step != state.step for own in self._states.values()):
            self._observe()
        self._states[name] = state
        if len(self._states) == len(self._outlets):
            self._observe()

    def _observe(self) -> None:
        states, self._states = self._states, {}
        first = next(iter(states.values()))
        step = self._observed = first.step
        stamp = first.header.stamp
        self.stamp = stamp if seconds_of(stamp) else self.node.get_clock().now().to_msg()
        readings = np.full((len(self._joints), 2), np.nan)
        for k, joint in enumerate(self._joints):
            x = np.array(states[joint.subsystem].x if joint.subsystem in states else [])
            if len(x) > max(joint.position, joint.speed):
                readings[k] = joint.state(np.where(np.isfinite(x), x, np.nan))
        controlled = all(abs(step - last) <= _COMMAND_AGE for last in self._planned.values())
        goal = self.follower.goal
        self.follower.observe(step, readings[:, 0], readings[:, 1], controlled)
        self.send_references()
        if goal is not None and goal.ending not in (None, Ending.REACHED):
            self.node.get_logger().warning(f"trajectory given up: {goal.reason}")
        self.on_step()
