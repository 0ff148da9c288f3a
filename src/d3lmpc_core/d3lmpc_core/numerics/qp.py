"""A thin wrapper of OSQP."""

import signal
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse

from d3lmpc_core.numerics.arrays import Floats


class QuadraticProgram:
    """Minimise x'Px / 2 + linear'x with low <= Ax <= high. Set up once, and warm-started."""

    def __init__(
        self, hessian: Any, constraints: Any, low: Floats, high: Floats, **options: Any
    ) -> None:
        self._given = hessian, constraints, options
        self._vectors = {"q": np.zeros(hessian.shape[0]), "l": low.copy(), "u": high.copy()}
        # Imported here to spare its start-up time in controllers that never need it.
        import osqp

        self._solver = osqp.OSQP()
        defaults = {"eps_abs": 1e-10, "eps_rel": 1e-10, "max_iter": 200_000, "verbose": False}
        self._solver.setup(
            _compressed(scipy.sparse.triu(hessian)),
            np.zeros(hessian.shape[0]),
            _compressed(constraints),
            low,
            high,
            **(defaults | options),
        )
        # Of the last solve.
        self.iterations, self.converged = 0, False

    def __reduce__(self) -> tuple[Any, ...]:
        """OSQP cannot be pickled, so a copy is set up anew and starts cold."""
        (hessian, constraints, options), (linear, low, high) = self._given, self._vectors.values()
        return partial(QuadraticProgram, **options), (hessian, constraints, low, high), linear

    def __setstate__(self, linear: Floats) -> None:
        self._update(q=linear)

    def _update(self, **vectors: Floats | None) -> None:
        changes = {key: value.copy() for key, value in vectors.items() if value is not None}
        self._vectors |= changes
        self._solver.update(**changes)

    def solve(
        self, linear: Floats | None = None, low: Floats | None = None, high: Floats | None = None
    ) -> Floats | None:
        """The minimiser after these changes, or None if the constraints cannot be met."""
        self._update(q=linear, l=low, u=high)
        result = self._solver.solve(raise_error=False)
        if result.info.status == "interrupted":
            # OSQP catches Ctrl-C while it runs, so hand it on.
            signal.raise_signal(signal.SIGINT)
        self.iterations, self.converged = int(result.info.iter), result.info.status == "solved"
        return None if "infeasible" in result.info.status else np.asarray(result.x)


def _compressed(matrix: Any) -> scipy.sparse.csc_matrix:
    result = scipy.sparse.csc_matrix(matrix, dtype=np.float64)
    result.eliminate_zeros()
    result.indices, result.indptr = result.indices.astype(np.int32), result.indptr.astype(np.int32)
    return result
