"""A workload's centralized MPC as a quadratic program, in two forms.

The workloads steer to zero and have hard boxes and couplings, so that is all there is here.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sparse

from d3lmpc.scenario.problem import Problem
from d3lmpc_core.baselines.stage_cost import StageCost, coupling_sums
from d3lmpc_core.numerics.arrays import Floats, stack
from d3lmpc_core.problem.group import Group

# Up to this many entries, a dense product is quicker than a sparse one.
_DENSE_ENTRIES = 20_000


class Program(NamedTuple):
    """Minimise z' hessian z / 2 + linear' z with low <= rows z <= high. z starts with the inputs.

    `from_state @ x` is the linear term of the condensed form, and `shift @ x` is taken off its
    bounds. In the sparse form the former is both bounds of the first rows.
    """

    hessian: Any
    rows: Any
    low: Floats
    high: Floats
    from_state: Any
    # None where the bounds stay as they are.
    shift: Any
    # Where each unknown, and each row, finds its successor in time.
    next_unknown: Any
    next_row: Any
    # The limits of one step's inputs.
    u_min: Floats
    u_max: Floats


class Programs:
    def __init__(self, problem: Problem) -> None:
        group, plant = problem.group(), problem.simulator(record=False).plant
        self._horizon = horizon = group.settings.horizon
        self._a, self._b = a, b = sparse.csr_array(plant.a), sparse.csr_array(plant.b)
        self.unknowns, cost = horizon * b.shape[1], StageCost(group)
        self._q = sparse.block_diag([cost.q] * (horizon - 1) + [cost.q_terminal])
        self._r = sparse.block_diag([cost.r] * horizon)
        self._limits = group.stacked("u_min"), group.stacked("u_max")
        self._on_x, self._on_u, self._low, self._high = _limits(group)

        powers = [sparse.identity(a.shape[0], format="csr")]
        for _ in range(horizon):
            powers.append(a @ powers[-1])
        effects = sum(sparse.kron(sparse.eye(horizon, k=-t), powers[t] @ b) for t in range(horizon))
        self._hessian = effects.T @ self._q @ effects + self._r
        self._gradient = effects.T @ self._q @ sparse.vstack(powers[1:])
        self._rows = self._on_u + self._on_x @ effects
        self._shift = self._on_x @ sparse.vstack(powers[1:])

    def condensed(self, drop: float) -> Program:
        """The inputs are the only unknowns. Entries below `drop` of the largest are left out."""
        return Program(
            _compressed(self._hessian, drop),
            _compressed(self._rows, drop),
            self._low,
            self._high,
            _for_products(_compressed(self._gradient, drop)),
            _for_products(_compressed(self._shift, drop)) if self._shift.nnz else None,
            self._successors(self._b.shape[1]),
            self._successors(len(self._low) // self._horizon),
            *self._limits,
        )

    def sparse(self) -> Program:
        """The states are unknowns too, and the dynamics are rows."""
        horizon, (n, m) = self._horizon, self._b.shape
        on_states = sparse.identity(horizon * n) - sparse.kron(sparse.eye(horizon, k=-1), self._a)
        dynamics = sparse.hstack([-sparse.kron(sparse.identity(horizon), self._b), on_states])
        return Program(
            _compressed(sparse.block_diag([self._r, self._q])),
            _compressed(sparse.vstack([dynamics, sparse.hstack([self._on_u, self._on_x])])),
            np.pad(self._low, (horizon * n, 0)),
            np.pad(self._high, (horizon * n, 0)),
            _for_products(self._a),
            None,
            self._successors(m, n),
            self._successors(n, len(self._low) // self._horizon),
            *self._limits,
        )

    def _successors(self, *widths: int) -> Any:
        """For parts that are stacked by time, each of its width. The last time follows itself."""
        later, parts = np.minimum(np.arange(self._horizon) + 1, self._horizon - 1), []
        for width in widths:
            start = sum(map(len, parts))
            parts.append(start + (later[:, None] * width + np.arange(width)).ravel())
        return np.concatenate(parts)


def _limits(group: Group) -> tuple[Any, Any, Floats, Floats]:
    """Rows on x(1..H) and on u(0..H-1), stacked by time, and the bounds of their sum."""
    parts, low, high = [], [], []
    for kind, layout in (("x", group.of_states), ("u", group.of_inputs)):
        couplings = [own for own in group.network.couplings if own.kind == kind]
        parts.append(
            sparse.vstack([sparse.identity(layout.size), coupling_sums(group, kind, couplings)])
        )
        low += [group.stacked(f"{kind}_min"), np.array([own.low for own in couplings])]
        high += [group.stacked(f"{kind}_max"), np.array([own.high for own in couplings])]
    bounds, horizon = np.array([stack(low), stack(high)]), group.settings.horizon
    limited = np.flatnonzero(np.isfinite(bounds).any(axis=0))
    rows, states = sparse.block_diag(parts, format="csr")[limited], group.of_states.size
    on_x, on_u = (
        sparse.kron(sparse.identity(horizon), own, format="csr")
        for own in (rows[:, :states], rows[:, states:])
    )
    on_x.eliminate_zeros()
    return on_x, on_u, *np.tile(bounds[:, limited], horizon)


def _compressed(matrix: Any, drop: float = 0.0) -> Any:
    result = sparse.csc_matrix(matrix, dtype=np.float64, copy=True)
    result.sum_duplicates()
    result.data[np.abs(result.data) < drop * np.abs(result.data).max(initial=0.0)] = 0.0
    result.eliminate_zeros()
    result.indices, result.indptr = result.indices.astype(np.int32), result.indptr.astype(np.int32)
    return result


def _for_products(matrix: Any) -> Any:
    return matrix.toarray() if np.prod(matrix.shape) <= _DENSE_ENTRIES else matrix.tocsr()
