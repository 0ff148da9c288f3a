"""What a rehearsed run costs. Its `group` is the one that played the schedule."""

import math
from typing import NamedTuple

import numpy as np

from d3lmpc.rehearsal.settings import VERDICT
from d3lmpc.rehearsal.simulator import Run
from d3lmpc.rehearsal.table import SignalTable
from d3lmpc_core.problem.cost import FIELDS, InForce, bill_of, cost_of
from d3lmpc_core.problem.group import Group


class Risk(NamedTuple):
    """A `share` of the steps beyond a limit, which is `factor` times what may pass for `asked`."""

    signal: str
    asked: float
    share: float
    factor: float


def cost_per_step(group: Group, run: Run) -> float:
    """The user's cost. Under offset_free a steady input is free, unless it has a target."""
    if not (np.isfinite(run.states).all() and np.isfinite(run.inputs).all()):
        return math.inf
    free, in_force = group.settings.offset_free, _in_force(group, run)
    return cost_of(group, run.measured, run.inputs, in_force, inputs_are_free=free) / len(
        run.states
    )


def priced_score(group: Group, table: SignalTable, cost: float, idle: Run) -> float:
    """A cost with prices as a positive number, so that the ratio of two means something.

    Only the difference from the `idle` bill counts, in units of what a logged step's change costs.
    """
    in_force = _in_force(group, idle)
    changes = table.std * np.nanstd(np.diff(table.values, axis=0), axis=0)
    unit = np.abs(in_force["x_price"]).mean(axis=0) @ changes[table.all_states]
    unit += np.abs(in_force["u_price"]).mean(axis=0) @ changes[table.all_inputs]
    if not unit:
        return cost
    bill = bill_of(group, idle.measured, idle.inputs, in_force) / len(idle.states)
    return math.exp(math.asinh((cost - bill) / unit / 2))


def worst_risk(group: Group, run: Run) -> Risk | None:
    """Of the state that spends the most of its `x_risk`, once the loop has had time to act."""
    risks, start = group.stacked("x_risk"), group.settings.depth
    if not np.isfinite(risks).any() or len(run.states) <= start:
        return None
    low, high = group.box("x", 0, len(run.states))
    shares = (~((low <= run.states) & (run.states <= high)))[start:].mean(axis=0)
    factors = shares / (VERDICT.risk_factor * risks + VERDICT.risk_by_chance)
    name = group.members[group.of_states.owner[k := int(factors.argmax())]]
    return Risk(f"{name}.x{k - group.of_states[name].start}", risks[k], shares[k], factors[k])


def keeps_limits(group: Group, run: Run) -> bool:
    """The hard ones on states and on couplings. Keeping them may be worth any cost."""
    low, high = group.box("x", 0, len(run.states))
    if (((run.states < low) | (run.states > high)) & np.isinf(group.stacked("x_soft"))).any():
        return False
    low, high = group.box("u", 0, len(run.inputs))
    if ((run.inputs < low) | (run.inputs > high)).any():
        return False
    for name, own in group.objectives.items():
        normals, bounds = own.finite_limits(np.array(own.hard_box))
        x, u = run.states[:, group.of_states[name]], run.inputs[:, group.of_inputs[name]]
        if (np.hstack([x, u]) @ normals.T > bounds).any():
            return False
    signals = {
        "x": run.states,
        "u": run.inputs,
        "d": run.measured[:, group.disturbances_in_measured],
    }
    for coupling in (own for own in group.network.couplings if own.soft == math.inf):
        sums = sum(
            signals[kind] @ coupling.row(kind, group.layout(kind)) for kind in coupling.kinds
        )
        if np.any((sums < coupling.low) | (sums > coupling.high)):
            return False
    return True


def _in_force(group: Group, run: Run) -> InForce:
    return {field: group.ahead(field, 0, len(run.states)) for field in FIELDS}
