"""Names the state limits that a plan breaks."""

import numpy as np

from d3lmpc_core.numerics.arrays import Floats
from d3lmpc_core.problem.group import Group


def broken_limits(group: Group, planned_x: Floats, slack: Floats, final: Floats) -> dict[str, str]:
    """For each member whose plan is outside a limit by more than `slack`, the worst such limit.

    Both arrays have a row per step of the horizon and a column per state. `final` is the
    set-point at the end of the horizon.
    """
    broken = {}
    for name, own in group.objectives.items():
        x, allowed = planned_x[:, group.of_states[name]], slack[:, group.of_states[name]]
        normals, bounds = own.x_polytope[:, :-1], own.x_polytope[:, -1]
        low, high = own.hard_box
        excess = {
            "x_max of {name}.x{k}": x - allowed - high,
            "x_min of {name}.x{k}": low - x - allowed,
            "face {k} of x_polytope": x @ normals.T - allowed @ np.abs(normals.T) - bounds,
        }
        if group.settings.terminal == "zero":
            missed = np.abs(x - final[group.of_states[name]]) - allowed
            excess["the terminal constraint on {name}.x{k}"] = missed[-1:]
        amount, text = max(
            (amount, pattern.format(name=name, k=k))
            for pattern, table in excess.items()
            for k, amount in enumerate(table.max(axis=0))
        )
        if amount > 0:
            broken[name] = text
    return broken


def broken_couplings(
    group: Group, planned_x: Floats, planned_u: Floats, share: float
) -> dict[str, str]:
    """For each keeper, a limit of a coupling that is broken by more than `share` of its terms."""
    broken = {}
    for coupling in group.network.couplings:
        on_states = coupling.kind == "x"
        signals = planned_x if on_states else planned_u
        factors = coupling.row(group.of_states if on_states else group.of_inputs)
        sums, allowed = signals @ factors, share * (np.abs(signals) @ np.abs(factors)).max()
        for side, excess in (("max", sums - coupling.high), ("min", coupling.low - sums)):
            if excess.max() > allowed:
                broken[coupling.keeper] = f"the {side} of the coupling {coupling}"
    return broken
