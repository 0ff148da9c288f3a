"""A bare rclpy echo, which shows what a step over ROS 2 costs without any control.

`python -m benchmarks.echo SCENARIO [NAME:=VALUE ...]` is `d3lmpc launch` with plain nodes
in place of the controllers. Each answers its state at once with a zero input. The plant, the
processes, their executor and DDS settings, the topics and their quality of service are the same.
"""

import array
import sys
from dataclasses import replace
from typing import Any

from d3lmpc_msgs.msg import Command, Heartbeat, State
from rclpy.node import Node

from d3lmpc.launcher.run import Run
from d3lmpc.launcher.supervisor import supervise
from d3lmpc_core.topics import topic
from d3lmpc_node import wire
from d3lmpc_node.controller.assignment import Assignment
from d3lmpc_node.process.loop import Process


class Echo(Node):
    def __init__(self, rig: str, name: str, assignment: Assignment) -> None:
        super().__init__("echo", namespace=topic(rig, name), start_parameter_services=False)
        group, plan = assignment.group, assignment.recording_plan
        # A simulated plant is recorded in lock-step, whatever its clock.
        self._delay, self._delayed_from = group.settings.delay, plan.steps if plan else 0
        self._command = Command(u=array.array("d", [0.0] * group.network.sizes[name].inputs))
        self._commands = self.create_publisher(Command, "command", wire.RELIABLE)
        self.create_subscription(State, "state", self._answer, wire.BEST_EFFORT)

    def _answer(self, state: State) -> None:
        step = state.step
        self._command.step = step + self._delay if step >= self._delayed_from else step
        self._commands.publish(self._command)


def start(process: Process, parameters: dict[str, Any]) -> None:
    assignment = Assignment.from_json(parameters)
    members = assignment.group.members
    nodes = [process.add(Echo(process.namespace, name, assignment)) for name in members]
    # The plant starts once it has heard that everyone is ready.
    beats = nodes[0].create_publisher(Heartbeat, "heartbeat", wire.RELIABLE)
    process.every(0.5, lambda: beats.publish(Heartbeat(subsystems=members, phase="ready")))


def main(source: str, *words: str) -> int:
    run = Run(source, dict(word.split(":=", 1) for word in words))
    run.processes[1:] = [replace(own, module="benchmarks.echo") for own in run.processes[1:]]
    return supervise(run)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
