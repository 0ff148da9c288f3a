"""Names the state limits that a plan breaks."""

import numpy as np

from d3lmpc_core.numerics.arrays import Floats
from d3lmpc_core.problem.group import Group


def broken_limits(group: Group, planned_x: Floats, slack: Floats) -> dict[str, str]:
    """For each member whose plan is outside a limit by more than `slack`, the worst such limit.

    Both arrays have a row per step of the horizon and a column per state.
    """
    broken = {}
    for name, own in group.objectives.items():
        x, allowed = planned_x[:, group.of_states[name]], slack[:, group.of_states[name]]
        normals, bounds = own.x_polytope[:, :-1], own.x_polytope[:, -1]
        excess = {
            "x_max of {name}.x{k}": x - allowed - own.x_max,
            "x_min of {name}.x{k}": own.x_min - x - allowed,
            "face {k} of x_polytope": x @ normals.T - allowed @ np.abs(normals.T) - bounds,
        }
        if group.settings.terminal == "zero":
            missed = np.abs(x - own.setpoint) - allowed
            excess["the terminal constraint on {name}.x{k}"] = missed[-1:]
        amount, text = max(
            (amount, pattern.format(name=name, k=k))
            for pattern, table in excess.items()
            for k, amount in enumerate(table.max(axis=0))
        )
        if amount > 0:
            broken[name] = text
    return broken
