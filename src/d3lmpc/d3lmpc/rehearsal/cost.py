"""What a rehearsed run costs."""

import math

import numpy as np

from d3lmpc.rehearsal.simulator import Run
from d3lmpc_core.problem.cost import cost_of
from d3lmpc_core.problem.group import Group


def cost_per_step(group: Group, run: Run) -> float:
    """The user's cost. Under offset_free a steady input is free, so only the states count."""
    if not (np.isfinite(run.states).all() and np.isfinite(run.inputs).all()):
        return math.inf
    setpoint, free = group.stacked("setpoint"), group.settings.offset_free
    return cost_of(group, run.states, run.inputs, setpoint, inputs_are_free=free) / len(run.states)


def keeps_limits(group: Group, run: Run) -> bool:
    """Those on states and on couplings. Keeping them may be worth any cost."""
    for name, own in group.objectives.items():
        normals, bounds = own.finite_limits(np.array(own.hard_box))
        x, u = run.states[:, group.of_states[name]], run.inputs[:, group.of_inputs[name]]
        if (np.hstack([x, u]) @ normals.T > bounds).any():
            return False
    for coupling in group.network.couplings:
        on_states = coupling.kind == "x"
        factors = coupling.row(group.of_states if on_states else group.of_inputs)
        sums = (run.states if on_states else run.inputs) @ factors
        if ((sums < coupling.low) | (sums > coupling.high)).any():
            return False
    return True
