"""What a process of controllers tells onlookers: reports, heartbeats and diagnostics."""

import array
import math
import time
from collections import deque
from collections.abc import Mapping

import numpy as np
from d3lmpc_msgs.msg import Heartbeat, Report, Schedule, Share
from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus, KeyValue
from rclpy.duration import Duration
from rclpy.node import Node

from d3lmpc_core.messages import Commands, Status
from d3lmpc_core.numerics.arrays import Floats
from d3lmpc_core.problem.in_force import entries_in_force, named_margins
from d3lmpc_core.runtime.controller import Controller
from d3lmpc_core.topics import topic
from d3lmpc_node import limits, wire

_LONG_WAIT_SECONDS = 30.0
_LEVELS = {
    Status.OPTIMAL: DiagnosticStatus.OK,
    Status.EXCITING: DiagnosticStatus.OK,
    Status.SAFE: DiagnosticStatus.ERROR,
    Status.MISMATCH: DiagnosticStatus.ERROR,
}


class Reporter:
    """Publishes through the first node of the process. No controller listens to any of it."""

    def __init__(self, nodes: Mapping[str, Node], rig: str, controller: Controller) -> None:
        first = controller.group.members[0]
        self._node = node = nodes[first]
        self._full_names = {name: own.get_fully_qualified_name() for name, own in nodes.items()}
        self._rig, self._controller = rig, controller
        self._warn_at = time.monotonic() + _LONG_WAIT_SECONDS
        self._reports = node.create_publisher(Report, topic(rig, first, "report"), wire.REPORTS)
        self._setpoints = node.create_publisher(
            Report, topic(rig, first, "report_setpoints"), wire.REPORTS
        )
        self._setpoints_until = -1
        self._schedule = node.create_publisher(
            Schedule, topic(rig, first, "report_schedule"), wire.REPORTS
        )
        self._in_force: dict[str, float] = {}
        self._heartbeats = node.create_publisher(
            Heartbeat, topic(rig, first, "heartbeat"), wire.RELIABLE
        )
        self._findings = node.create_publisher(
            DiagnosticStatus, topic(rig, first, "finding"), wire.LATCHED
        )
        self._last_findings: dict[str, str] = {}
        self._diagnostics = node.create_publisher(DiagnosticArray, "/diagnostics", wire.RELIABLE)
        self._limits = node.create_publisher(Share, topic(rig, limits.TOPIC), limits.LAST_WORD)
        self._announced: list[object] = []
        self._report = Report(subsystems=controller.group.members)
        self._distances = np.zeros(0)
        self._reported = 0
        self._recent: deque[Commands] = deque(maxlen=3)
        self._residuals = np.zeros(len(controller.group.members))

    def report(self, commands: Commands) -> None:
        if self._controller.group.previewing and commands.planned_x is not None:
            self._report_setpoints(commands.measured_step)
        if commands.planned_x is not None and (
            self._controller.group.scheduled or commands.margins is not None
        ):
            self._report_schedule(commands)
        for finding in commands.findings:
            self._findings.publish(wire.to_finding(finding))
            self._last_findings[finding.subsystem] = f"step {finding.step}: {finding.text}"
        message = self._report
        message.step, message.seconds = commands.measured_step, commands.seconds
        message.x, message.u = wire.doubles(commands.x), wire.doubles(commands.u)
        message.status = array.array("B", commands.status.tolist())
        message.iterations = array.array("I", commands.iterations.tolist())
        self._reports.publish(message)
        self._reported += 1
        self._recent.append(commands)
        # Diagnostics may fall in the middle of the next step, when the solver has moved on.
        planner = self._controller.planner
        if planner is not None and not planner.solving:
            self._residuals = planner.solver.residuals()

    def _report_setpoints(self, step: int) -> None:
        """A step ahead, so that they reach the monitor before the state that they are for."""
        group = self._controller.group
        for due in [step + 1] if step == self._setpoints_until else [step, step + 1]:
            x = wire.doubles(group.setpoints(due, 1))
            self._setpoints.publish(Report(step=due % 2**64, subsystems=group.members, x=x))
        self._setpoints_until = step + 1

    def _report_schedule(self, commands: Commands) -> None:
        """When it changes, and a step ahead like the set-points."""
        group, step = self._controller.group, commands.measured_step
        margins = named_margins(group, commands.margins)
        for due in (step, step + 1):
            if (values := entries_in_force(group, due) | margins) != self._in_force:
                self._in_force, row = values, wire.doubles(np.array([*values.values()]))
                self._schedule.publish(Schedule(step=due, entries=list(values), values=row))

    def would_lose_reports(self) -> bool:
        """Whether nobody has listened yet, and half the room for such reports is taken."""
        full = 2 * self._reported == wire.REPORTS.depth
        return full and not self._reports.get_subscription_count()

    def delivered(self) -> bool:
        """Whether every report and finding so far has reached a listener."""
        if not self._recent:
            return True
        return all(
            outlet.get_subscription_count() and outlet.wait_for_all_acked(Duration(seconds=0.05))
            for outlet in (self._reports, self._findings)
        )

    def warn(self, text: str) -> None:
        self._node.get_logger().warning(text)

    def warn_of_long_wait(self, now: float) -> None:
        """Without a launcher, nobody else would say why the node does not control."""
        awaited = [] if self._controller.planner else self._controller.waiting_for()
        if not awaited:
            self._warn_at = now + _LONG_WAIT_SECONDS
        elif now > self._warn_at:
            self._warn_at = math.inf
            example = topic(self._rig, awaited[0], "share")
            self.warn(f"still waiting for {', '.join(awaited)}, as on {example}")

    def announce_limits(self) -> None:
        """Call before commands go out, or a bridge would hold them to the limits of before."""
        objectives = self._controller.group.objectives
        if self._controller.group.settings.realtime and self._announced != [*objectives.values()]:
            self._announced = [*objectives.values()]
            self._limits.publish(limits.to_message(objectives))

    def beat(self) -> None:
        controller = self._controller
        figures = {} if controller.planner is None else controller.planner.solver.figures
        message = Heartbeat(
            subsystems=controller.group.members,
            phase=controller.phase,
            progress=controller.progress,
            waiting_for=controller.waiting_for(),
            findings=wire.to_arrays(figures),
        )
        self._heartbeats.publish(message)

    def diagnose(self) -> None:
        if not self._diagnostics.get_subscription_count():
            return
        controller, group = self._controller, self._controller.group
        planner, last = controller.planner, controller.last
        message = DiagnosticArray()
        message.header.stamp = self._node.get_clock().now().to_msg()
        errors = self._prediction_errors()
        if last is not None:
            setpoints = group.setpoints(last.measured_step, 1)[0]
            self._distances = np.abs(group.deviation(last.x[group.states_in_measured], setpoints))
        for index, name in enumerate(group.members):
            entry = DiagnosticStatus(name=self._full_names[name], hardware_id=name)
            entry.level, entry.message = DiagnosticStatus.WARN, controller.phase
            values: dict[str, object] = {"waiting for": " ".join(controller.waiting_for())}
            if planner is not None and last is not None:
                status = Status(last.status[index])
                entry.level, entry.message = _LEVELS.get(status, DiagnosticStatus.WARN), status.name
                silent = [j for j in group.partners[name] if j in planner.rounds.silent]
                values = {
                    "iterations": last.iterations[index],
                    "residual": f"{self._residuals[index]:.3g}",
                    "missed deadlines": planner.missed_deadlines[index],
                    "silent neighbours": " ".join(silent),
                    "reason": (last.reasons or {}).get(name, ""),
                    "prediction error": f"{errors[index]:.3g}",
                }
            values["finding"] = self._last_findings.get(name, "")
            values |= self._position(name)
            entry.values = [KeyValue(key=key, value=str(value)) for key, value in values.items()]
            message.status.append(entry)
        self._diagnostics.publish(message)

    def _position(self, name: str) -> dict[str, str]:
        """Where a member stands against its set-point and its limits."""
        group, last = self._controller.group, self._controller.last
        objective, numbers = group.objectives[name], dict[str, Floats]()
        if last is not None:
            numbers["distance"] = self._distances[group.of_states[name]].max(keepdims=True)
            if last.margins is not None:
                numbers["margin"] = last.margins[group.of_states[name]]
            numbers["input"] = last.u[group.of_inputs[name]]
        numbers |= {"u_min": objective.u_min, "u_max": objective.u_max}
        texts = {key: " ".join(f"{value:.6g}" for value in own) for key, own in numbers.items()}
        return texts | {"rig": self._rig}

    def _prediction_errors(self) -> Floats:
        """Each member's largest difference between its last state and the plan that led to it."""
        group = self._controller.group
        for earlier in self._recent:
            last = self._recent[-1]
            if earlier.planned_x is not None and earlier.step + 1 == last.measured_step:
                x = last.x[group.states_in_measured]
                error = np.abs(group.deviation(x, earlier.planned_x[0]))
                return np.maximum.reduceat(error, group.of_states.starts)
        return np.full(len(group.members), np.nan)
