"""Operations of every step, in forms that cost little on small arrays."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse

from d3lmpc_core import _native
from d3lmpc_core.numerics.arrays import Floats, Ints, Mask


def all_of(mask: Mask) -> bool:
    """Like `mask.all()`, which takes some twenty times as long on a short mask."""
    return 0 not in mask.tobytes()


def any_of(mask: Mask) -> bool:
    return 1 in mask.tobytes()


class Largest:
    """Finds the largest entry of a vector within each of some fixed, non-empty sets of places."""

    def __init__(self, sets: Sequence[Sequence[int] | Ints]) -> None:
        counts = np.array([len(places) for places in sets])
        self.places: Ints = np.concatenate(sets)
        self.starts: Ints = np.cumsum(counts) - counts
        self.size = len(self.places)

    def __call__(self, values: Floats) -> Floats:
        return np.maximum.reduceat(values.take(self.places), self.starts)


class Product:
    """Like SciPy's `@`, whose checks take several times as long as a small product itself."""

    def __init__(self, matrix: scipy.sparse.csr_array) -> None:
        self._result, self._vector = (np.zeros(size) for size in matrix.shape)
        self._kernel = _native.Product(matrix=matrix, vector=self._vector, result=self._result)

    def __call__(self, *parts: Floats) -> Floats:
        """The product with these vectors, one below another."""
        np.concatenate(parts, out=self._vector)
        self._kernel.multiply()
        return self._result.copy()
