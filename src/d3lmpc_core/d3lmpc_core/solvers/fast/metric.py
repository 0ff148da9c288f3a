"""The step sizes: a number for each column, and a matrix for each subsystem's rows.

Subsystem i lays a *claim* a_ic on each column c that moves its rows, and the column's *load* is
Σ_i a_ic / D_c. Then, by Cauchy and Schwarz, the blocks

    L_i = Σ_c N_ic N_ic' load_c / a_ic

bound N D⁻¹ N' from above, which is the Hessian of the multipliers. That holds for any claims and
any limits, so all may take their steps at once.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import scipy.sparse

from d3lmpc_core.messages import Payload
from d3lmpc_core.numerics.arrays import Floats, Ints, Layout, assemble, stack
from d3lmpc_core.problem.group import Group
from d3lmpc_core.solvers.fast.further_rows import Blocks
from d3lmpc_core.solvers.fast.tuning import TUNING

# No subsystem's name begins like these, so they can stand beside theirs in a payload.
_WEIGHT, _CLAIMS = "_weight", "_claims"


class Claims(NamedTuple):
    """A subsystem's rows, on the `columns` that move them, divided by the roots of its claims."""

    rows: Floats
    columns: Ints

    @classmethod
    def of(cls, payload: Payload, of_columns: Layout) -> "Claims":
        blocks = _blocks(payload)
        columns = np.concatenate([of_columns.indices(j) for j in blocks])
        return cls(per_claim(payload), columns)

    def metric(self, loads: Floats) -> Floats:
        return (self.rows * loads[self.columns]) @ self.rows.T


def as_payload(free: Blocks, reach: Floats, weight: Floats) -> Payload:
    """What the owner of these rows tells its partners.

    A claim is the root of the column's leverage on the rows. So it is largest for columns that move
    the rows as no other can, such as a neighbour's where the own inputs are weak.
    """
    scaled = np.hstack(list(_blocks(free).values())) / reach[:, None]
    gram = scaled @ scaled.T + TUNING.faint_claim**2 * np.eye(len(scaled))
    claims = np.sqrt((scaled * np.linalg.solve(gram, scaled)).sum(axis=0).clip(min=0))
    return free | {_WEIGHT: weight, _CLAIMS: claims}


def no_rows(name: str, columns: int) -> Payload:
    return as_payload({name: np.zeros((0, columns))}, np.zeros(0), np.zeros(0))


def per_claim(payload: Payload) -> Floats:
    claims = payload[_CLAIMS]
    rows = np.hstack(list(_blocks(payload).values()))
    return rows / np.sqrt(np.where(claims > 0, claims, np.inf))


class ColumnSteps(NamedTuple):
    """-N'/D for the members' columns. The others have an entry for each column."""

    step: scipy.sparse.csr_array
    divisors: Floats
    loads: Floats
    # A bound on the iterations that the column takes to undo an error.
    most_lags: Floats


def column_steps(
    group: Group, heard: Mapping[str, Payload], rows: Layout, widths: Mapping[str, int]
) -> ColumnSteps:
    """The responses are nearly orthonormal in the cost, so D is 1 where Gershgorin allows."""
    blocks = {i: _blocks(payload) for i, payload in heard.items()}
    columns = Layout(
        {**widths} | {j: b.shape[1] for own in blocks.values() for j, b in own.items()}
    )
    free, claims = assemble(blocks, rows, columns), np.zeros(columns.size)
    for i in group.network.ordered(heard):
        claims[np.concatenate([columns.indices(j) for j in blocks[i]])] += heard[i][_CLAIMS]
    own = columns[group.members[-1]].stop
    step = free[:, :own].T.tocsr()
    free.data *= np.repeat(stack(p[_WEIGHT] for p in heard.values()), np.diff(free.indptr))
    bound = np.asarray(abs(step @ free).sum(axis=1)).ravel()
    divisor = np.maximum(bound / TUNING.largest_step, 1.0)
    step.data /= -np.repeat(divisor, np.diff(step.indptr))
    return ColumnSteps(step, divisor, claims[:own] / divisor, divisor / (2 - bound).clip(min=1e-6))


def _blocks(payload: Payload) -> Blocks:
    """By name, since a message need not keep their order."""
    return {j: payload[j] for j in sorted(payload) if j[0] != "_"}
