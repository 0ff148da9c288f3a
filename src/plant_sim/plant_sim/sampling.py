"""From dx/dt = a x + b u to one step of a period."""

import math
from typing import Literal, NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse import csr_array

from d3lmpc_core.errors import InputError

Sampling = Literal["euler", "exact"]

_TAYLOR_TERMS = 18
_NEGLIGIBLE = 1e-18
_MOST_ENTRIES = 10_000_000


class Rates(NamedTuple):
    """The arguments of `sampled`."""

    a: csr_array
    b: csr_array
    period: float
    sampling: Sampling


def sampled(
    a: csr_array, b: csr_array, period: float, sampling: Sampling
) -> tuple[csr_array, csr_array]:
    """One Euler step, or the exact step with the input held."""
    n, m = b.shape
    if sampling == "euler":
        return csr_array(scipy.sparse.identity(n) + period * a), period * b
    rates = scipy.sparse.vstack([scipy.sparse.hstack([a, b]), csr_array((m, n + m))])
    step = _exponential(csr_array(period * rates))
    return step[:n, :n], step[:n, n:]


def _exponential(matrix: csr_array) -> csr_array:
    """Scaling and squaring. SciPy's would fill the matrix with entries far below rounding."""
    halvings = math.ceil(math.log2(max(abs(matrix).sum(axis=1).max(), 1.0)))
    total = term = csr_array(scipy.sparse.identity(matrix.shape[0]))
    for order in range(1, _TAYLOR_TERMS + 1):
        term = _pruned(term @ matrix / (order * 2.0**halvings))
        total = total + term
    for _ in range(halvings):
        total = _pruned(total @ total)
    return total


def _pruned(matrix: csr_array) -> csr_array:
    matrix.data[np.abs(matrix.data) < _NEGLIGIBLE] = 0.0
    matrix.eliminate_zeros()
    if matrix.nnz > _MOST_ENTRIES:
        raise InputError(
            "plant.sampling: within one period, too many subsystems act on each other to sample "
            "exactly; shorten the period, or use euler"
        )
    return matrix
