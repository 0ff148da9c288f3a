"""A workload's centralized MPC as a quadratic program, in two forms.

The workloads steer to zero and limit only their inputs, so that is all there is here.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sparse

from d3lmpc.scenario.problem import Problem
from d3lmpc_core.baselines.stage_cost import StageCost
from d3lmpc_core.numerics.arrays import Floats

# Up to this many entries, a dense product is quicker than a sparse one.
_DENSE_ENTRIES = 20_000


class Program(NamedTuple):
    """Minimise z' hessian z / 2 + linear' z with low <= rows z <= high. z starts with the inputs.

    `from_state @ x` is the linear term of the condensed form. In the sparse form it is both bounds
    of the first rows.
    """

    hessian: Any
    rows: Any
    low: Floats
    high: Floats
    from_state: Any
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
        cost = StageCost(group)
        self._q = sparse.block_diag([cost.q] * (horizon - 1) + [cost.q_terminal])
        self._r = sparse.block_diag([cost.r] * horizon)
        self._limits = group.stacked("u_min"), group.stacked("u_max")
        self._limited = np.flatnonzero(np.isfinite(self._limits).any(axis=0))

        powers = [sparse.identity(a.shape[0], format="csr")]
        for _ in range(horizon):
            powers.append(a @ powers[-1])
        effects = sum(sparse.kron(sparse.eye(horizon, k=-t), powers[t] @ b) for t in range(horizon))
        self._hessian = effects.T @ self._q @ effects + self._r
        self._gradient = effects.T @ self._q @ sparse.vstack(powers[1:])

    def condensed(self, drop: float) -> Program:
        """The inputs are the only unknowns. Entries below `drop` of the largest are left out."""
        box, low, high = self._box(self._hessian.shape[0])
        return Program(
            _compressed(self._hessian, drop),
            _compressed(box),
            low,
            high,
            _for_products(_compressed(self._gradient, drop)),
            self._successors(self._b.shape[1]),
            self._successors(len(self._limited)),
            *self._limits,
        )

    def sparse(self) -> Program:
        """The states are unknowns too, and the dynamics are rows."""
        horizon, (n, m) = self._horizon, self._b.shape
        on_states = sparse.identity(horizon * n) - sparse.kron(sparse.eye(horizon, k=-1), self._a)
        dynamics = sparse.hstack([-sparse.kron(sparse.identity(horizon), self._b), on_states])
        box, low, high = self._box(horizon * (n + m))
        return Program(
            _compressed(sparse.block_diag([self._r, self._q])),
            _compressed(sparse.vstack([dynamics, box])),
            np.pad(low, (horizon * n, 0)),
            np.pad(high, (horizon * n, 0)),
            _for_products(self._a),
            self._successors(m, n),
            self._successors(n, len(self._limited)),
            *self._limits,
        )

    def _box(self, unknowns: int) -> tuple[Any, Floats, Floats]:
        places = (np.arange(self._horizon)[:, None] * self._b.shape[1] + self._limited).ravel()
        low, high = (np.tile(limit[self._limited], self._horizon) for limit in self._limits)
        return sparse.identity(unknowns, format="csr")[places], low, high

    def _successors(self, *widths: int) -> Any:
        """For parts that are stacked by time, each of its width. The last time follows itself."""
        later, parts = np.minimum(np.arange(self._horizon) + 1, self._horizon - 1), []
        for width in widths:
            start = sum(map(len, parts))
            parts.append(start + (later[:, None] * width + np.arange(width)).ravel())
        return np.concatenate(parts)


def _compressed(matrix: Any, drop: float = 0.0) -> Any:
    result = sparse.csc_matrix(matrix, dtype=np.float64, copy=True)
    result.sum_duplicates()
    result.data[np.abs(result.data) < drop * np.abs(result.data).max(initial=0.0)] = 0.0
    result.eliminate_zeros()
    result.indices, result.indptr = result.indices.astype(np.int32), result.indptr.astype(np.int32)
    return result


def _for_products(matrix: Any) -> Any:
    return matrix.toarray() if np.prod(matrix.shape) <= _DENSE_ENTRIES else matrix.tocsr()
