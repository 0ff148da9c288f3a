"""Localized system level synthesis from data, and the controller that implements the result."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from d3lmpc_core.errors import InputError
from d3lmpc_core.identification.recording import Recording
from d3lmpc_core.numerics.arrays import Floats
from d3lmpc_core.problem.cost_roots import cost_roots
from d3lmpc_core.problem.group import Group
from d3lmpc_core.problem.user_values import as_numbers
from d3lmpc_core.solvers.paper.behaviour import Behaviour
from d3lmpc_core.solvers.paper.columns import MISS_LIMIT, Column, localized_column, meet


@dataclass(frozen=True, eq=False)
class SystemResponse:
    """A disturbance w adds `phi_x[k] @ w` to the state and `phi_u[k] @ w` to the input k steps on.

    `phi_x` has the shape (horizon + 1, states, states) and starts with the identity. `phi_u` has
    the shape (horizon, inputs, states).
    """

    phi_x: Floats
    phi_u: Floats

    def controller(self) -> ResponseController:
        """A new controller that achieves this response, with a method `step(x)`.

        Raises:
            InputError: The response leaves so much at its horizon that the loop is unstable.
        """
        return ResponseController(self)


class ResponseController:
    """The paper's implementation: ŵ = x - x̂, u = Φu ŵ and x̂ = (Φx - I) ŵ.

    After a step, `disturbance` holds ŵ: the first state, and from then on the disturbance that
    entered since the step before. What a response leaves at its horizon counts as a new one.
    """

    def __init__(self, response: SystemResponse) -> None:
        self._phi_x, self._phi_u = response.phi_x, response.phi_u
        # ŵ(t) = w(t - 1) + Φx[H] ŵ(t - H), and x and u are finite sums of ŵ.
        left = self._phi_x[-1]
        if left.any() and (growth := np.abs(np.linalg.eigvals(left)).max()) >= 1:
            raise InputError(
                f"this response leaves {growth:.3g} times a disturbance at its horizon, so its "
                'controller would be unstable; use terminal="zero", or a longer horizon'
            )
        self._past = np.zeros((len(self._phi_u), len(left)))
        self.disturbance: Floats = np.zeros(len(left))

    def step(self, x: ArrayLike) -> Floats:
        """The inputs to apply at the state `x`."""
        state = as_numbers(x, "x")
        if state.shape != self.disturbance.shape or not np.isfinite(state).all():
            raise InputError(f"x must be {len(self.disturbance)} finite numbers")
        earlier = self._past[:-1]
        self.disturbance = state - np.einsum("kij,kj->i", self._phi_x[1:-1], earlier)
        self._past = np.vstack([self.disturbance, earlier])
        u: Floats = np.einsum("kij,kj->i", self._phi_u, self._past)
        return u


def least_cost_response(group: Group, recordings: Mapping[str, Recording]) -> SystemResponse:
    """Corollary 2 for a quadratic cost: each subsystem finds its own columns from local data."""
    network, horizon, locality = group.network, group.settings.horizon, group.settings.locality
    costs = cost_roots(group.objectives)
    n, m = group.of_states.size, group.of_inputs.size
    phi_x, phi_u = np.zeros((horizon + 1, n, n)), np.zeros((horizon, m, n))
    phi_x[0] = np.eye(n)
    finite = group.settings.terminal == "zero"
    for name in group.members:
        behaviour = Behaviour.of_patch(network, name, recordings, horizon, locality)
        column = localized_column(network, name, behaviour, locality)
        best = (_ending(group, name, column) if finite else column).least_cost(costs, horizon)
        own = group.of_states[name]
        for i in column.patch:
            part = best[column.parts[i]]
            x, u = np.split(part, [len(part) - horizon * network.sizes[i].inputs])
            phi_u[:, group.of_inputs[i], own] = u.reshape(horizon, -1, best.shape[1])
            if len(x):
                phi_x[1:, group.of_states[i], own] = x.reshape(horizon, -1, best.shape[1])
    if finite:
        phi_x[-1] = 0.0
    return SystemResponse(phi_x, phi_u)


def _ending(group: Group, name: str, column: Column) -> Column:
    """The part of a column set whose states are zero at the horizon."""
    network, horizon, locality = group.network, group.settings.horizon, group.settings.locality
    last = [
        column.parts.indices(i)[: horizon * network.sizes[i].states][-network.sizes[i].states :]
        for i in network.outgoing(name, locality)
    ]
    responses = np.hstack([column.free, column.forced])
    final = responses[np.concatenate(last)]
    negligible = column.precision * np.abs(column.free).max(initial=0.0)
    forced, free = meet(final, column.forced.shape[1], negligible)
    size = np.abs(column.forced).max(axis=0, initial=1.0)
    if (np.abs(final @ forced) > MISS_LIMIT * size).any():
        raise InputError(
            f"no response to {name} ends within {horizon} steps at locality {locality}; "
            'raise horizon or locality, or use terminal="none"'
        )
    return replace(column, forced=responses @ forced, free=responses @ free)
