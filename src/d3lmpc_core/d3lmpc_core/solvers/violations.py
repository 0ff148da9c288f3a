"""Names the state limits that a plan breaks."""

from collections.abc import Mapping

import numpy as np

from d3lmpc_core.numerics.arrays import Floats
from d3lmpc_core.problem.group import Group


def broken_limits(group: Group, planned_x: Floats, slack: Floats, first: int) -> dict[str, str]:
    """For each member whose plan is outside a limit by more than `slack`, the worst such limit.

    Both arrays have a row per step of the horizon and a column per state. `first` is the step of
    their first row.
    """
    broken, box = {}, group.box("x", first, len(planned_x))
    final = group.setpoints(first + len(planned_x) - 1, 1)[0]
    for name, own in group.objectives.items():
        x, allowed = planned_x[:, group.of_states[name]], slack[:, group.of_states[name]]
        normals, bounds = own.x_polytope[:, :-1], own.x_polytope[:, -1]
        low, high = box[:, :, group.of_states[name]]
        low, high = np.where(np.isfinite(own.x_soft), [[[-np.inf]], [[np.inf]]], [low, high])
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


def broken_couplings(group: Group, paths: Mapping[str, Floats], share: float) -> dict[str, str]:
    """For each keeper, a hard limit of a coupling that is broken by more than `share` of its terms.

    `paths` has a plan's signals of each kind, with a row for each step from its first input's on.
    """
    broken, horizon = {}, group.settings.horizon
    for coupling in (own for own in group.network.couplings if own.soft == np.inf):
        steps = slice(coupling.first_step, coupling.first_step + horizon)
        terms = np.hstack(
            [paths[k][steps] * coupling.row(k, group.layout(k)) for k in coupling.kinds]
        )
        sums, allowed = terms.sum(axis=1), share * np.abs(terms).sum(axis=1).max()
        for side, excess in (("max", sums - coupling.high), ("min", coupling.low - sums)):
            if excess.max() > allowed:
                broken[coupling.keeper] = f"the {side} of the coupling {coupling}"
    return broken
