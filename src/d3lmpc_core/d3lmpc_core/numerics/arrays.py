"""Array types, and the bookkeeping that stacks subsystems into one vector."""

from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from itertools import accumulate

import numpy as np
import scipy.sparse
from numpy.typing import NDArray
from scipy.linalg import lapack

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Mask = NDArray[np.bool_]

_QR_BLOCK = 32


class Layout:
    """Where each subsystem's entries lie in a stacked vector."""

    def __init__(self, sizes: Mapping[str, int]) -> None:
        self._edges = edges = list(accumulate(map(int, sizes.values()), initial=0))
        self.size = edges[-1]
        self._slices = dict(zip(sizes, map(slice, edges, edges[1:]), strict=True))

    @cached_property
    def starts(self) -> Ints:
        return np.array(self._edges[:-1], dtype=np.int64)

    @cached_property
    def owner(self) -> Ints:
        return np.repeat(np.arange(len(self._slices)), np.diff(self._edges))

    def __getitem__(self, name: str) -> slice:
        return self._slices[name]

    def __contains__(self, name: str) -> bool:
        return name in self._slices

    def indices(self, name: str) -> Ints:
        return np.arange(self[name].start, self[name].stop)


def stack(parts: Iterable[Floats]) -> Floats:
    return np.concatenate([np.zeros(0), *parts])


def block_diagonal(blocks: Sequence[Floats]) -> Floats:
    """As SciPy's `block_diag`, which takes twenty times as long for small blocks."""
    matrix = np.zeros((sum(len(b) for b in blocks), sum(b.shape[1] for b in blocks)))
    top = left = 0
    for block in blocks:
        height, width = block.shape
        matrix[top : top + height, left : left + width] = block
        top, left = top + height, left + width
    return matrix


def sparse_from_blocks(
    blocks: Sequence[tuple[int, int, Floats]], shape: tuple[int, int]
) -> scipy.sparse.csr_array:
    """A sparse matrix from dense blocks, each given with its first row and column."""
    rows, columns, values = [np.zeros(0, np.int32)], [np.zeros(0, np.int32)], [np.zeros(0)]
    for top, left, block in blocks:
        down, across = np.nonzero(block)
        rows.append((down + top).astype(np.int32))
        columns.append((across + left).astype(np.int32))
        values.append(block[down, across])
    entries = np.concatenate(values), (np.concatenate(rows), np.concatenate(columns))
    return scipy.sparse.csr_array(entries, shape=shape)


def assemble(
    blocks: Mapping[str, Mapping[str, Floats]], rows: Layout, columns: Layout
) -> scipy.sparse.csr_array:
    """A sparse matrix from `blocks[row subsystem][column subsystem]`."""
    counts, places, values = np.zeros(rows.size + 1, np.int32), [np.zeros(0, np.int32)], []
    numbers = np.arange(columns.size, dtype=np.int32)
    for i in sorted(blocks, key=lambda i: rows[i].start):
        if row := sorted(blocks[i].items(), key=lambda item: columns[item[0]].start):
            band = np.concatenate([block for _, block in row], axis=1)
            across = np.concatenate([numbers[columns[j]] for j, _ in row])
            filled = band != 0
            counts[1:][rows[i]] = filled.sum(axis=1)
            places.append(np.broadcast_to(across, band.shape)[filled])
            values.append(band[filled])
    entries = stack(values), np.concatenate(places), counts.cumsum(dtype=np.int32)
    return scipy.sparse.csr_array(entries, shape=(rows.size, columns.size))


def matrix_root(weight: Floats) -> Floats:
    """A square L with L'L = `weight`, which may be singular or span many magnitudes."""
    size = np.sqrt(np.diag(weight))
    unit = np.where(size > 0, size, 1.0)
    values, vectors = np.linalg.eigh(weight / np.outer(unit, unit))
    root: Floats = (vectors * np.sqrt(values.clip(0))) @ vectors.T * size
    return root


def triangular_factor(matrix: Floats) -> Floats:
    """The R of a QR decomposition."""
    if not (size := min(matrix.shape)):
        return np.zeros((0, matrix.shape[1]))
    # The recursive routine, which is quicker than NumPy's at these sizes.
    packed: Floats = lapack.dgeqrt(min(_QR_BLOCK, size), matrix)[0]
    return np.triu(packed[:size])
