"""What a trajectory costs."""

from collections.abc import Mapping

import numpy as np

from d3lmpc_core.numerics.arrays import Floats
from d3lmpc_core.problem.group import Group

# The fields that a cost depends on, each as one row or with a row for each step.
FIELDS = ("setpoint", "x_price", "u_price", "x_min", "x_max")
InForce = Mapping[str, Floats]


def bill_of(group: Group, measured: Floats, inputs: Floats, in_force: InForce) -> float:
    """The sum of price × signal over the rows. Unknown values count for nothing."""
    states = measured[:, group.states_in_measured]
    return float(np.nansum(in_force["x_price"] * states) + np.nansum(in_force["u_price"] * inputs))


def cost_of(
    group: Group, measured: Floats, inputs: Floats, in_force: InForce, inputs_are_free: bool = False
) -> float:
    """The sum over the rows of the weighted squares, the bill, soft limits' excess and couplings.

    Unknown values count for nothing, and nor do couplings with a subsystem outside the group.
    `inputs_are_free` drops the squares of the inputs that have no target.
    """
    states, targets = measured[:, group.states_in_measured], group.input_targets()
    x = np.nan_to_num(group.deviation(states, in_force["setpoint"]))
    u = np.nan_to_num(inputs - (targets if inputs_are_free else np.nan_to_num(targets)))
    total = bill_of(group, measured, inputs, in_force)
    for name, objective in group.objectives.items():
        own_x, own_u = x[:, group.of_states[name]], u[:, group.of_inputs[name]]
        total += ((own_x @ objective.q) * own_x).sum() + ((own_u @ objective.r) * own_u).sum()

    weights = group.stacked("x_soft")
    excess = states - states.clip(in_force["x_min"], in_force["x_max"])
    soft = np.isfinite(weights)
    total += np.nansum(weights[soft] * excess[:, soft] ** 2)

    signals = {"x": states, "u": inputs, "d": measured[:, group.disturbances_in_measured]}
    for coupling in group.network.couplings:
        if all(name in group.index for name in coupling.subsystems):
            sums = sum(
                factor * signals[kind][:, group.layout(kind)[name].start + number]
                for name, number, factor, kind in coupling.terms
            )
            total += coupling.weight * np.nansum((sums - np.float64(coupling.target)) ** 2)
            if np.isfinite(coupling.soft):
                beyond = sums - np.clip(sums, coupling.low, coupling.high)
                total += coupling.soft * np.nansum(beyond**2)
    return float(total)
