"""The two operations on which an iteration spends most of its time."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse

from d3lmpc_core.numerics.arrays import Floats, Ints, Mask

try:
    # The kernel behind SciPy's `@`, whose checks take half as long as a small product itself.
    from scipy.sparse._sparsetools import csr_matvec
except ImportError:
    csr_matvec = None


class Largest:
    """Finds the largest entry of a vector within each of some fixed, non-empty sets of places."""

    def __init__(self, sets: Sequence[Sequence[int] | Ints]) -> None:
        counts = np.array([len(places) for places in sets])
        self._places: Ints = np.concatenate(sets)
        self._starts: Ints | None = np.cumsum(counts) - counts
        # Sets of similar size go in a table, padded by repeats: that is several times quicker.
        if counts.max() <= 3 * counts.mean():
            within = np.minimum(np.arange(counts.max())[:, None], counts - 1)
            self._places, self._starts = self._places[self._starts + within], None

    def __call__(self, values: Floats) -> Floats:
        # The places are known to be valid, and "clip" spares checking them.
        chosen = values.take(self._places, mode="clip")
        if self._starts is None:
            largest: Floats = np.maximum.reduce(chosen)
            return largest
        return np.maximum.reduceat(chosen, self._starts)


class RunningRows:
    """A sparse matrix that may skip the rows that are no longer needed."""

    # Picking rows out costs about as much as a product with so many entries.
    _PICKING_COST = 30_000

    def __init__(self, matrix: scipy.sparse.csr_array) -> None:
        self._whole = self._part = matrix
        self._rows: Ints | None = None

    def keep(self, needed: Mask) -> None:
        worthwhile = self._part.nnz > self._PICKING_COST
        if worthwhile and 4 * np.count_nonzero(needed) < self._part.shape[0]:
            self._rows = np.flatnonzero(needed)
            self._part = self._whole[self._rows]

    def add_product(self, vector: Floats, total: Floats) -> Floats:
        """Add the product with `vector` to `total`. Both must be contiguous and of full length."""
        part = self._part
        if self._rows is not None:
            total[self._rows] += part @ vector
        elif csr_matvec is None:
            total += part @ vector
        else:
            csr_matvec(len(total), len(vector), part.indptr, part.indices, part.data, vector, total)
        return total
