"""Least squares of several targets, each on more of the same regressors than the one before."""

from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy.linalg import blas, lapack

from d3lmpc_core.numerics.arrays import Floats, Ints, triangular_factor

# Directions of the data weaker than this, relative to the strongest, are rounding error.
_RANK_TOLERANCE = 1e-10
# The rank is beyond doubt if no direction's strength lies between these.
_SURELY_ROUNDING, _SURELY_REAL = 1e-12, 1e-9
# A regressor that repeats others by larger factors than this would magnify their rounding.
_LARGEST_FACTOR = 1e4
# So many columns at a time are made triangular.
_PANEL = 48
_LANCZOS_STEPS = 16


class NestedFit(NamedTuple):
    """`weights[t, k]` are the shortest that best give target (t, k) from its known regressors."""

    weights: Floats
    # The sum of the squares of each target's errors.
    squares: Floats
    # Orthonormal rows that span the directions which the regressors never took.
    null_space: Floats
    # A row for each direction that they took. Across those, root' root inverts their Gramian.
    root: Floats
    # The strongest of those over the weakest.
    condition: float

    @property
    def rank(self) -> int:
        return len(self.root)

    def sensitivity(self, regressors: Floats) -> Floats:
        """The length of each column is the standard error of a prediction from that column of
        `regressors`, for targets with unit noise."""
        return self.root @ (regressors - self.null_space.T @ (self.null_space @ regressors))


def nested_fit(regressors: Floats, targets: Floats, known: Ints) -> NestedFit:
    """Fit `targets[:, t]`, indexed [sample, t, k], to the first `known[t]` regressors.

    `known` rises to the number of regressors. One QR decomposition serves every t, since a
    leading block of it is that of the first columns.
    """
    return _by_substitution(regressors, targets, known) or _by_pivoting(regressors, targets, known)


class _Echelon:
    """Householder's QR decomposition, which passes over regressors that repeat earlier ones.

    Exact data have many: a neighbour's angle follows from its last angle and speed. Every matrix
    here is transposed, so that a column lies together in memory, as LAPACK wants it.
    """

    def __init__(self, regressors: Floats, targets: Floats, known: Ints) -> None:
        samples, count = regressors.shape
        self.factor = np.zeros((count, min(samples, count)))
        # The regressors that are no repeats. Their part of the factor is a triangle.
        self.kept: Ints = np.zeros(0, np.int64)
        # For each t, the targets along the directions known by then, and the squares of the rest.
        self.projected: list[Floats] = []
        self.squares = np.empty(targets.shape[1:])

        blocks = zip(np.split(regressors.T, known[:-1]), targets.transpose(1, 2, 0), strict=True)
        self._waiting = np.empty((count + self.squares.size, samples))
        np.concatenate([part for block in blocks for part in block], out=self._waiting)
        self._floor = _SURELY_ROUNDING * np.sqrt(_squares(regressors.T).max())
        done = 0
        for t, end in enumerate(known):
            while done < end:
                done += self._reduce(done, min(end - done, _PANEL))
            own, rank = self._waiting[: targets.shape[2]], len(self.kept)
            self.projected.append(own[:, :rank].copy())
            self.squares[t] = _squares(own[:, rank:])
            self._waiting = self._waiting[len(own) :]
        self.factor = self.factor[:, : len(self.kept)]
        del self._waiting

    def _reduce(self, first: int, width: int) -> int:
        """Make up to `width` more regressors triangular, and say how many."""
        rank, panel = len(self.kept), self._waiting[:width]
        new = np.flatnonzero(_squares(panel[:, rank:]) > self._floor**2)
        if len(new):
            size = min(len(new), panel.shape[1] - rank)
            packed, mix, _ = lapack.dgeqrt(size, panel[new, rank:].T, overwrite_a=True)
            # One that repeats others of this panel ends it, and is passed over in the next.
            weak = np.flatnonzero(np.abs(packed.diagonal()[1:]) <= self._floor)
            size = weak[0] + 1 if len(weak) else size
            if size < len(new):
                width, new = new[size], new[:size]
            triangle = np.tril(packed.T[:size, :size])
            self.factor[first + new, rank : rank + size] = triangle
            reflectors = np.zeros((size, panel.shape[1]))
            reflectors[:, rank:] = packed.T[:size]
            reflectors[:, rank : rank + size] -= triangle
            np.fill_diagonal(reflectors[:, rank:], 1.0)
            later = self._waiting[width:]
            shares = (reflectors[:, rank:] @ later[:, rank:].T).T
            shares = blas.dtrmm(1.0, mix[:size, :size], shares, side=1, overwrite_b=True)
            blas.dgemm(-1.0, reflectors.T, shares, 1.0, later.T, trans_b=True, overwrite_c=True)
            self.kept = np.concatenate([self.kept, first + new])
        self.factor[first : first + width, :rank] = panel[:width, :rank]
        self._waiting = self._waiting[width:]
        return int(width)


def _by_substitution(regressors: Floats, targets: Floats, known: Ints) -> NestedFit | None:
    """None if it is not plain which regressors repeat earlier ones."""
    echelon, count = _Echelon(regressors, targets, known), regressors.shape[1]
    kept, repeats = echelon.kept, np.delete(np.arange(count), echelon.kept)
    triangle = echelon.factor[kept].T
    inverse = lapack.dtrtri(triangle)[0]
    strongest = _largest_singular_value(echelon.factor)
    if not np.linalg.norm(inverse) * strongest * _SURELY_REAL < 1:
        return None

    # A repeat less what it is made of is a direction never taken, among the regressors up to it.
    null_space = np.zeros((len(repeats), count))
    if len(repeats):
        null_space[:, kept] = lapack.dtrtrs(triangle, echelon.factor[repeats].T)[0].T
        if np.abs(null_space).max() > _LARGEST_FACTOR:
            return None
        null_space[np.arange(len(repeats)), repeats] = -1.0
        null_space = _orthonormal(null_space)

    weights = np.zeros((*targets.shape[1:], count))
    for own, projected, end in zip(weights, echelon.projected, known, strict=True):
        rank = projected.shape[1]
        own[:, kept[:rank]] = lapack.dtrtrs(triangle[:, :rank], projected.T)[0].T
        left_open = null_space[: end - rank, :end]
        own[:, :end] -= own[:, :end] @ left_open.T @ left_open
    root = np.zeros((count, len(kept)))
    root[kept] = inverse
    condition = strongest * _largest_singular_value(root.T, apart_from=null_space)
    return NestedFit(weights, echelon.squares, null_space, root.T, condition)


def _by_pivoting(regressors: Floats, targets: Floats, known: Ints) -> NestedFit:
    """Several times slower, and right for any data."""
    count = regressors.shape[1]
    factor = triangular_factor(np.hstack([regressors, targets.reshape(len(targets), -1)]))
    factor, projected = factor[:, :count], factor[:, count:].reshape(-1, *targets.shape[1:])
    weights = np.zeros((*targets.shape[1:], count))
    for t, end in enumerate(known):
        weights[t, :, :end] = scipy.linalg.lstsq(
            factor[:end, :end],
            projected[:end, t],
            cond=_RANK_TOLERANCE,
            lapack_driver="gelsy",
            check_finite=False,
        )[0].T
    _, strengths, directions = np.linalg.svd(factor[:count])
    rank = int((strengths > _RANK_TOLERANCE * strengths[0]).sum())
    return NestedFit(
        weights,
        squares=_squares(weights @ factor.T - projected.transpose(1, 2, 0)),
        null_space=directions[rank:],
        root=directions[:rank] / strengths[:rank, None],
        condition=float(strengths[0] / strengths[rank - 1]),
    )


def _orthonormal(rows: Floats) -> Floats:
    """Rows of which the first few always span the same as the first few given."""
    reflectors, blocks, _ = lapack.dgeqrt(min(_PANEL, len(rows)), rows.T)
    return np.asarray(lapack.dgemqrt(reflectors, blocks, np.eye(*rows.shape).T)[0].T)


def _squares(rows: Floats) -> Floats:
    return np.asarray(np.einsum("...k,...k->...", rows, rows))


def _largest_singular_value(matrix: Floats, apart_from: Floats | None = None) -> float:
    """To a few digits, among the directions at right angles to the rows of `apart_from`.

    This is Lanczos' method. SciPy's takes longer to start than this to finish.
    """
    size = matrix.shape[1]
    basis = np.zeros((_LANCZOS_STEPS, size))
    images = np.zeros((_LANCZOS_STEPS, len(matrix)))
    if apart_from is not None:
        basis = np.vstack([basis, apart_from])
    # Any start will do that shares no pattern with the data.
    vector = np.cos(np.arange(size) ** 2.0)
    for k in range(_LANCZOS_STEPS):
        whole = vector @ vector
        vector -= basis @ vector @ basis
        if (new := vector @ vector) <= 1e-12 * whole:
            break
        basis[k] = vector / new**0.5
        images[k] = matrix @ basis[k]
        vector = images[k] @ matrix
    return float(np.linalg.eigvalsh(images @ images.T)[-1] ** 0.5)
