"""The one ARX fit: signals at one step, by least squares on signals at earlier steps."""

import math
from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg

from d3lmpc_core.identification.settings import IDENTIFICATION
from d3lmpc_core.numerics.arrays import Floats, Ints, Mask

# A table with a row per step and a column per signal, and the lags at which it enters a fit.
# Its signals should be of about the same size, since the rank is judged across them.
Term = tuple[Floats, Collection[int]]

# The ridges that are tried, per row: from the variance of rounding to that of a signal.
_RIDGES = np.logspace(-16, 0, 33)


class ArxFit(NamedTuple):
    """`weights` has a row for the constant, then for each term, lag and signal in their order."""

    rows: Ints
    weights: Floats
    errors: Floats
    ridge: float = 0.0

    @property
    def variance(self) -> Floats:
        """Of the noise on each target, allowing for what the fit has absorbed of it."""
        freedom = max(len(self.rows) - len(self.weights), 1)
        return np.asarray((self.errors**2).sum(axis=0) / freedom)


# Either of the two below.
Fitter = Callable[..., ArxFit]


def fit_arx(targets: Floats, rows: Ints, *terms: Term, ridge: float = 0.0) -> ArxFit:
    """`targets` has a row for each of `rows`, from which the lags count.

    `ridge` is the penalty on the squared weights of the lags beyond the first.
    """
    matrix = left = regressors(rows, *terms)
    right = targets
    if ridge:
        penalties = math.sqrt(ridge) * np.eye(matrix.shape[1])[_is_older(terms)]
        left = np.vstack([matrix, penalties])
        right = np.pad(targets, ((0, len(penalties)), (0, 0)))
    weights = scipy.linalg.lstsq(
        left, right, IDENTIFICATION.rounding, check_finite=False, lapack_driver="gelsy"
    )[0]
    return ArxFit(rows, weights, targets - matrix @ weights, ridge)


def shrunk_arx(targets: Floats, rows: Ints, *terms: Term) -> ArxFit:
    """With the largest ridge whose leave-one-out error is within a standard error of the least."""
    matrix, older = regressors(rows, *terms), _is_older(terms)
    if not older.any():
        return fit_arx(targets, rows, *terms)
    free = scipy.linalg.orth(matrix[:, ~older], IDENTIFICATION.rounding)
    rest, past = (own - free @ (free.T @ own) for own in (targets, matrix[:, older]))
    basis, sizes, _ = scipy.linalg.svd(past, full_matrices=False, lapack_driver="gesvd")
    parts, ridges = basis.T @ rest, len(rows) * _RIDGES
    kept = sizes**2 / (sizes**2 + ridges[:, None])
    leverages = (free**2).sum(axis=1) + kept @ basis.T**2
    errors = np.array([((rest - (basis * own) @ parts) ** 2).sum(axis=1) for own in kept])
    errors /= (1 - leverages).clip(IDENTIFICATION.rounding) ** 2
    means = errors.mean(axis=1)
    chance = errors[means.argmin()].std() / math.sqrt(len(rows))
    return fit_arx(targets, rows, *terms, ridge=float(ridges[means <= means.min() + chance][-1]))


def _is_older(terms: Sequence[Term]) -> Mask:
    lags = [lag for table, own in terms for lag in own for _ in range(table.shape[1])]
    return np.array([0, *lags]) > 1


def regressors(rows: Ints, *terms: Term) -> Floats:
    lagged = [table[rows - lag] for table, lags in terms for lag in lags]
    return np.column_stack([np.ones(len(rows)), *lagged])


def has_rows_for(rows: int, unknowns: int) -> bool:
    return rows >= IDENTIFICATION.rows_per_unknown * unknowns


def information_criterion(variance: Floats, unknowns: int, rows: int) -> float:
    """The Bayesian one, per row and target. `variance` already pays 1 for each unknown."""
    return float(np.log(variance).mean()) + (math.log(rows) - 1) * unknowns / rows
