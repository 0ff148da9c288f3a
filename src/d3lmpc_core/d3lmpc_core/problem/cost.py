"""What a trajectory costs."""

import numpy as np

from d3lmpc_core.numerics.arrays import Floats
from d3lmpc_core.problem.group import Group


def cost_of(
    group: Group, states: Floats, inputs: Floats, setpoints: Floats, inputs_are_free: bool = False
) -> float:
    """The sum over the rows of x'Qx + u'Ru, of soft limits' excess and of couplings.

    x is taken from `setpoints`, which is one row or has one for each. Unknown values count for
    nothing, and nor do couplings with a subsystem outside the group. `inputs_are_free` drops u'Ru.
    """
    x, u, total = np.nan_to_num(group.deviation(states, setpoints)), np.nan_to_num(inputs), 0.0
    u *= not inputs_are_free
    for name, objective in group.objectives.items():
        own_x, own_u = x[:, group.of_states[name]], u[:, group.of_inputs[name]]
        total += ((own_x @ objective.q) * own_x).sum() + ((own_u @ objective.r) * own_u).sum()

    weights = group.stacked("x_soft")
    excess = states - states.clip(group.stacked("x_min"), group.stacked("x_max"))
    soft = np.isfinite(weights)
    total += np.nansum(weights[soft] * excess[:, soft] ** 2)

    for coupling in group.network.couplings:
        if all(name in group.index for name in coupling.subsystems):
            on_states = coupling.kind == "x"
            factors = coupling.row(group.of_states if on_states else group.of_inputs)
            terms = np.flatnonzero(factors)
            sums = (states if on_states else inputs)[:, terms] @ factors[terms]
            total += coupling.weight * np.nansum((sums - coupling.target) ** 2)
    return float(total)
