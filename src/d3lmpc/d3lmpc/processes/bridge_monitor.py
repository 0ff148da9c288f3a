"""The monitor of a run with a bridge. It records what was applied, and it ends after `steps`."""

import math
import time
from collections import deque
from functools import partial
from typing import Any

import numpy as np
from d3lmpc_msgs.msg import Command, Report

from d3lmpc.processes.monitor import Monitor
from d3lmpc_core.messages import degraded
from d3lmpc_core.numerics.arrays import stack
from d3lmpc_core.topics import topic
from d3lmpc_node import wire
from d3lmpc_node.hardware.devices import ON_TIME, Disposition
from d3lmpc_node.process.loop import Process

# An input that the bridge has not confirmed after so many steps is written down as unknown.
_PATIENCE_STEPS = 3
# At the start, DDS may bring the first reports so much sooner than the bridge's first word.
_MATCHING_SECONDS = 2.0


def start(process: Process, parameters: dict[str, Any]) -> None:
    BridgeMonitor(process, **parameters)


class BridgeMonitor(Monitor):
    """Holds each report back until the bridge has said what became of its commands."""

    def __init__(self, process: Process, **parameters: Any) -> None:
        super().__init__(process, **parameters)
        self._held: deque[Report] = deque()
        self._applied: dict[str, dict[int, Command]] = {name: {} for name in self._group.members}
        self._first_planned, self._last_excited = math.inf, -1
        self._matched_by = math.inf
        node = process.plain_node("applied")
        self._in_torques = self._problem.settings.accelerations
        leaf = "shadow_" * self._problem.scenario.shadow + "applied" + "_torque" * self._in_torques
        for name in self._group.members:
            hear = partial(self._hear_applied, name)
            node.create_subscription(
                Command, topic(process.namespace, name, leaf), hear, self._reports
            )

    def _hear_applied(self, name: str, applied: Command) -> None:
        own = self._applied[name]
        if len(applied.u) == self._problem.network.sizes[name].inputs:
            own[applied.step] = applied
        if len(own) > wire.REPORTS.depth:
            del own[next(iter(own))]

    def _hear_report(self, report: Report) -> None:
        if report.subsystems[0] in self._applied:
            self._held.append(report)
        self._matched_by = min(self._matched_by, time.monotonic() + _MATCHING_SECONDS)
        matched = time.monotonic() > self._matched_by
        while self._held and (
            self._is_confirmed(self._held[0])
            or (matched and abs(report.step - self._held[0].step) > _PATIENCE_STEPS)
        ):
            self._pass_on(self._held.popleft())

    def _is_confirmed(self, report: Report) -> bool:
        return all(report.step + 1 in self._applied[name] for name in report.subsystems)

    def _pass_on(self, report: Report) -> None:
        scenario, sizes = self._problem.scenario, self._problem.network.sizes
        if self._ledger.origin is not None:
            self._first_planned = min(self._first_planned, self._ledger.origin)
        # Dither that comes long after the first plan is relearning, and part of the control run.
        recording = report.step <= max(self._last_excited + _PATIENCE_STEPS, self._first_planned)
        if Command.EXCITING in report.status and recording:
            self._last_excited = max(self._last_excited, report.step)
        elif set(report.status) != {Command.SAFE}:
            self._first_planned = min(self._first_planned, report.step)
        control_from = max(self._first_planned, self._last_excited + 1)
        if scenario.ends and report.step > control_from + scenario.steps:
            self._process.finish()
            return
        applied = {name: self._applied[name].get(report.step + 1) for name in report.subsystems}
        if self._in_torques:
            # The controllers know nothing of the torques' limits.
            cut = [
                own is not None and own.header.frame_id == Disposition.LIMITED
                for own in applied.values()
            ]
            report.status = degraded(np.array(report.status), np.array(cut)).tolist()
        if self._in_torques or not scenario.shadow:
            report.u = wire.doubles(
                stack(
                    np.full(sizes[name].inputs, np.nan) if own is None else np.array(own.u)
                    for name, own in applied.items()
                )
            )
        on_time = sum(
            own is not None and own.header.frame_id in ON_TIME for own in applied.values()
        )
        self._ledger.report(report, on_time)

    def _close(self) -> None:
        while self._held:
            self._pass_on(self._held.popleft())
        super()._close()
