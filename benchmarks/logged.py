"""A rig's log as a scenario, and that scenario's controllers as a law for the rig."""

from pathlib import Path
from typing import Any

import numpy as np

from d3lmpc.offline import solvers
from d3lmpc.scenario.load import validated
from d3lmpc.scenario.problem import Problem
from d3lmpc.scenario.schema import Scenario
from d3lmpc_core.messages import Finding, Status
from d3lmpc_core.numerics.arrays import Floats


def scenario_with_log(keys: dict[str, Any], log: tuple[Floats, Floats], path: Path) -> Scenario:
    """Write the readings and the inputs to `path`. Each subsystem has one input."""
    readings, inputs = log
    names = [f"s{i}" for i in range(inputs.shape[1])]
    states = [f"{name}.x{k}" for name in names for k in range(readings.shape[1] // len(names))]
    header = ",".join(["time", *states, *(f"{name}.u0" for name in names)])
    table = np.column_stack([keys["period"] * np.arange(len(inputs)), readings, inputs])
    np.savetxt(path, table, "%.9g", ",", header=header, comments="")
    return validated(Scenario, keys | {"data": {"file": path}}, "rig")


class Controllers:
    """Call it with the readings of each step. It counts iterations, and the steps with an alarm."""

    def __init__(self, problem: Problem) -> None:
        self._loop = solvers.from_data(problem.group(), problem.given_data() or {})
        self.iterations: list[int] = []
        self.alarms = 0
        self.findings: list[Finding] = []

    def __call__(self, readings: Floats) -> Floats:
        commands = self._loop.step(readings)
        self.iterations.append(int(commands.iterations.max()))
        usual = np.isin(commands.status, [Status.OPTIMAL, Status.TRUNCATED])
        self.findings += commands.findings
        # That a task leaves its log is no claim of a fault.
        faults = [own for own in commands.findings if own.kind != "outside the data"]
        self.alarms += bool(faults) or not usual.all()
        return commands.u
