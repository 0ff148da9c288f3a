"""Array types, and the bookkeeping that stacks subsystems into one vector."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Mask = NDArray[np.bool_]


class Layout:
    """Where each subsystem's entries lie in a stacked vector."""

    def __init__(self, sizes: Mapping[str, int]) -> None:
        counts = np.array(list(sizes.values()), dtype=np.int64)
        self.starts: Ints = np.cumsum(counts) - counts
        self.size = int(counts.sum())
        self.owner: Ints = np.repeat(np.arange(len(counts)), counts)
        self._slices = {
            name: slice(int(start), int(start + count))
            for name, start, count in zip(sizes, self.starts, counts, strict=True)
        }

    def __getitem__(self, name: str) -> slice:
        return self._slices[name]

    def __contains__(self, name: str) -> bool:
        return name in self._slices

    def indices(self, name: str) -> Ints:
        return np.arange(self[name].start, self[name].stop)


def stack(parts: Iterable[Floats]) -> Floats:
    return np.concatenate([np.zeros(0), *parts])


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
    placed = [
        (rows[i].start, columns[j].start, block)
        for i, row in blocks.items()
        for j, block in row.items()
    ]
    return sparse_from_blocks(placed, (rows.size, columns.size))


def matrix_root(weight: Floats) -> Floats:
    """A square L with L'L = `weight`, which may be singular or span many magnitudes."""
    size = np.sqrt(np.diag(weight))
    unit = np.where(size > 0, size, 1.0)
    values, vectors = np.linalg.eigh(weight / np.outer(unit, unit))
    root: Floats = (vectors * np.sqrt(values.clip(0))) @ vectors.T * size
    return root


def triangular_factor(matrix: Floats) -> Floats:
    """The R of a QR decomposition."""
    return np.asarray(np.linalg.qr(matrix, mode="r"))
