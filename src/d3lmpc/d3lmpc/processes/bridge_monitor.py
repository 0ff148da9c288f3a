"""The monitor of a run with a bridge. It records what was applied, and it ends after `steps`."""

import math
from collections import deque
from functools import partial
from typing import Any

import numpy as np
from d3lmpc_msgs.msg import Command, Report

from d3lmpc.processes.monitor import Monitor
from d3lmpc_core.numerics.arrays import Floats, stack
from d3lmpc_core.topics import topic
from d3lmpc_node import wire
from d3lmpc_node.process.loop import Process

# An input that the bridge has not confirmed after so many steps is written down as unknown.
_PATIENCE_STEPS = 3
_STEPS_KEPT = 100


def start(process: Process, parameters: dict[str, Any]) -> None:
    BridgeMonitor(process, **parameters)


class BridgeMonitor(Monitor):
    """Holds each report back until the bridge has said what became of its commands."""

    def __init__(self, process: Process, **parameters: Any) -> None:
        super().__init__(process, **parameters)
        self._held: deque[Report] = deque()
        self._applied: dict[str, dict[int, Floats]] = {name: {} for name in self._group.members}
        self._first_planned, self._last_excited = math.inf, -1
        node = process.plain_node("applied")
        for name in self._group.members:
            hear = partial(self._hear_applied, name)
            node.create_subscription(
                Command, topic(process.namespace, name, "applied"), hear, _STEPS_KEPT
            )

    def _hear_applied(self, name: str, applied: Command) -> None:
        own = self._applied[name]
        own[applied.step] = np.array(applied.u)
        if len(own) > _STEPS_KEPT:
            del own[next(iter(own))]

    def _hear_report(self, report: Report) -> None:
        if report.subsystems[0] in self._applied:
            self._held.append(report)
        while self._held and (
            self._is_confirmed(self._held[0])
            or abs(report.step - self._held[0].step) > _PATIENCE_STEPS
        ):
            self._pass_on(self._held.popleft())

    def _is_confirmed(self, report: Report) -> bool:
        return all(report.step + 1 in self._applied[name] for name in report.subsystems)

    def _pass_on(self, report: Report) -> None:
        scenario, sizes = self._problem.scenario, self._problem.network.sizes
        if Command.EXCITING in report.status:
            self._last_excited = max(self._last_excited, report.step)
        elif set(report.status) != {Command.SAFE}:
            self._first_planned = min(self._first_planned, report.step)
        control_from = max(self._first_planned, self._last_excited + 1)
        if scenario.ends and report.step > control_from + scenario.steps:
            self._process.finish()
            return
        if not scenario.shadow:
            applied = (
                self._applied[name].get(report.step + 1, np.full(sizes[name].inputs, np.nan))
                for name in report.subsystems
            )
            report.u = wire.doubles(stack(applied))
        super()._hear_report(report)

    def _close(self) -> None:
        while self._held:
            self._pass_on(self._held.popleft())
        super()._close()
