"""Looks a series up at the times of a table's rows."""

from collections.abc import Sequence
from typing import Literal

import numpy as np

from d3lmpc.files.logs.series import Series
from d3lmpc.files.tables.table import MOST_NUMBERS
from d3lmpc_core.errors import DataError
from d3lmpc_core.numerics.arrays import Floats, Ints


def index_in(
    times: Floats, at: Floats, method: Literal["nearest", "pad"], within: float | None = None
) -> Ints:
    """For each time `at`, the nearest of the `times` or the last before. -1 where there is none."""
    import pandas as pd

    return np.asarray(pd.Index(times).get_indexer(at, method=method, tolerance=within))


def values_at(series: Series, rows: Ints) -> Floats:
    return np.where(rows >= 0, series.values[rows], np.nan)


def places_at(series: Sequence[Series], rows: Sequence[Ints], ticks: Floats) -> Ints:
    """Where a value is missing, the place of the next one."""
    columns = []
    for own, taken in zip(series, rows, strict=True):
        following = np.searchsorted(own.seconds, ticks).clip(max=len(own.seconds) - 1)
        columns.append(own.places[np.where(taken >= 0, taken, following)])
    return np.column_stack(columns)


def require_room(rows: float, series: Sequence[Series], name: str) -> None:
    if (numbers := int(rows) * len(series)) > MOST_NUMBERS:
        raise DataError(
            f"{name} would give {numbers:,} numbers at this period; the limit is {MOST_NUMBERS:,}"
        )
