"""The whole network's cost at one step, and what follows the horizon, for the oracle."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sparse

from d3lmpc_core.errors import InputError
from d3lmpc_core.numerics.arrays import Floats
from d3lmpc_core.problem.coupling import Coupling
from d3lmpc_core.problem.group import Group

# The Riccati equation is dense, and this many states already take it a minute.
_MOST_TAIL_STATES = 1000
_LEAST_DECAY = 1e-9
_LONGEST_PREVIEW = 5000


class StageCost:
    """x'Qx - 2 x'(own_q setpoint + linear_x) + u'Ru - 2 u'linear_u, and a constant.

    Prices, and couplings that mix kinds of signal, end with the horizon and are no part of it.
    """

    def __init__(self, group: Group) -> None:
        self.own_q, self.own_q_terminal, own_r = (
            sparse.block_diag(
                [sparse.coo_array(getattr(group.objectives[i], key)) for i in group.members],
                format="csr",
            )
            for key in ("q", "q_terminal", "r")
        )
        on_states, self.linear_x = _shared(group, "x")
        on_inputs, self.linear_u = _shared(group, "u")
        self.linear_u += own_r @ np.nan_to_num(group.input_targets())
        self.q, self.q_terminal = self.own_q + on_states, self.own_q_terminal + on_states
        self.r = own_r + on_inputs


def coupling_sums(group: Group, kind: str, couplings: Sequence[Coupling]) -> Any:
    """A row for each of these couplings, on the stacked signals of one kind."""
    layout = group.layout(kind)
    sums = sparse.lil_array((len(couplings), layout.size))
    for row, coupling in enumerate(couplings):
        for term in coupling.terms:
            if term.kind == kind:
                sums[row, layout[term.subsystem].start + term.number] = term.factor
    return sums.tocsr()


def _shared(group: Group, kind: str) -> tuple[Any, Floats]:
    couplings = [coupling for coupling in group.network.couplings if coupling.kind == kind]
    sums = coupling_sums(group, kind, couplings)
    weighted = sums.T.multiply(np.array([[coupling.weight for coupling in couplings]]))
    return weighted @ sums, weighted @ np.array([coupling.target for coupling in couplings])


class CostToGo:
    """Without limits, all that follows x_H costs x_H' weight x_H - 2 x_H' linear(...) at best."""

    def __init__(self, a: Floats, b: Floats, cost: StageCost) -> None:
        if len(a) > _MOST_TAIL_STATES:
            raise InputError(
                f"the solver centralized_model has terminal: tail for up to {_MOST_TAIL_STATES} "
                f"states, not {len(a)}; use the solver fast"
            )
        self._cost, q, r = cost, cost.q.toarray(), cost.r.toarray()
        try:
            value = scipy.linalg.solve_discrete_are(a, b, q, r)
        except np.linalg.LinAlgError:
            raise InputError(
                "terminal: tail has no best law for this model: it has a lasting mode that no "
                "input reaches, or that costs nothing"
            ) from None
        self._gain = -np.linalg.solve(r + b.T @ value @ b, b.T @ value @ a)
        self._closed = a + b @ self._gain
        self._value, self.weight = value, value - q
        slowest = np.clip(np.abs(np.linalg.eigvals(self._closed)).max(), 0.5, 1 - _LEAST_DECAY)
        # Set-points further ahead than this no longer matter.
        self.steps = min(int(np.log(_LEAST_DECAY) / np.log(slowest)), _LONGEST_PREVIEW)

    def linear(self, setpoints: Floats, load: Floats) -> Floats:
        """`setpoints` has a row for each step after the horizon, and the last is held. `load` is
        added to the states at each of those steps."""
        closed = self._closed.T
        steered = self._gain.T @ self._cost.linear_u - closed @ (self._value @ load)
        each = (self._cost.own_q @ setpoints.T).T + self._cost.linear_x + steered
        total = np.linalg.solve(np.eye(len(closed)) - closed, each[-1])
        for linear in each[-2::-1]:
            total = linear + closed @ total
        return np.asarray(closed @ total + steered)
