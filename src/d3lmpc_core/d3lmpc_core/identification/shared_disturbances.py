"""A disturbance that several subsystems measure alike, such as the outdoor temperature.

No fit can tell its copies apart, and each subsystem must answer for its own copy alone. A copy
acts on its own subsystem directly, so its part is that first effect and all that follows from it.
"""

from collections.abc import Sequence

import numpy as np

from d3lmpc_core.identification.hankel import Hankel
from d3lmpc_core.numerics.arrays import Floats, Ints
from d3lmpc_core.problem.network import Network


def copies_around(hankel: Hankel, network: Network, names: Sequence[str], name: str) -> list[Ints]:
    """For each disturbance of `name` that others measure too, its column and then theirs."""

    if not network.sizes[name].disturbances:
        return []

    def disturbances(i: str) -> list[int]:
        return [int(k) for k in hankel.of_measured.indices(i)[network.sizes[i].states :]]

    signals, others = (
        hankel.at(0, np.s_[:]),
        [k for i in names if i != name for k in disturbances(i)],
    )
    groups = [
        [own, *(k for k in others if np.allclose(signals[k], signals[own], 0, 1e-9))]
        for own in disturbances(name)
    ]
    return [np.array(group) for group in groups if len(group) > 1]


def own_part(weights: Floats, copies: Ints, own_states: Ints, own_regressors: Ints) -> Floats:
    """The weights [time, state, time of the disturbance] on the owner's copy alone.

    `copies[t]` are the regressors of all copies at time t, from the oldest that is remembered.
    `own_states` are the owner's among the predicted states, and `own_regressors` their present.
    """
    length, states, _ = weights.shape
    remembered = len(copies) - length + 1  # With the time that the first step leads to.
    direct = weights[0][own_states][:, copies[:remembered]].sum(axis=2)
    onward = np.concatenate([np.eye(states)[None, :, own_states], weights[:-1, :, own_regressors]])
    part = np.zeros((length, states, len(copies)))
    for step in range(length):
        part[step:, :, step : step + remembered] += onward[: length - step] @ direct
    return part
