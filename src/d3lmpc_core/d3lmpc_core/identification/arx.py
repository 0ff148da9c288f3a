"""The one ARX fit: signals at one step, by least squares on signals at earlier steps."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import scipy.linalg

from d3lmpc_core.identification.settings import IDENTIFICATION
from d3lmpc_core.numerics.arrays import Floats, Ints

# A table with a row per step and a column per signal, and the lags at which it enters a fit.
# Its signals should be of about the same size, since the rank is judged across them.
Term = tuple[Floats, Iterable[int]]


class ArxFit(NamedTuple):
    """`weights` has a row for the constant, then for each term, lag and signal in their order."""

    rows: Ints
    weights: Floats
    errors: Floats

    @property
    def variance(self) -> Floats:
        """Of the noise on each target, allowing for what the fit has absorbed of it."""
        freedom = max(len(self.rows) - len(self.weights), 1)
        return np.asarray((self.errors**2).sum(axis=0) / freedom)


def fit_arx(targets: Floats, rows: Ints, *terms: Term) -> ArxFit:
    """`targets` has a row for each of `rows`, from which the lags count."""
    matrix = regressors(rows, *terms)
    weights = scipy.linalg.lstsq(
        matrix, targets, IDENTIFICATION.rounding, check_finite=False, lapack_driver="gelsy"
    )[0]
    return ArxFit(rows, weights, targets - matrix @ weights)


def regressors(rows: Ints, *terms: Term) -> Floats:
    lagged = [table[rows - lag] for table, lags in terms for lag in lags]
    return np.column_stack([np.ones(len(rows)), *lagged])


def has_rows_for(rows: int, unknowns: int) -> bool:
    return rows >= IDENTIFICATION.rows_per_unknown * unknowns


def information_criterion(variance: Floats, unknowns: int, rows: int) -> float:
    """The Bayesian one, per row and target. `variance` already pays 1 for each unknown."""
    return float(np.log(variance).mean()) + (math.log(rows) - 1) * unknowns / rows
