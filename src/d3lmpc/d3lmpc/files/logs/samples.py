"""A log's signals in rows, and how their times cut them into episodes."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from d3lmpc.files.logs.series import Source
from d3lmpc_core.numerics.arrays import Floats, Ints, Mask

# An interval further than this share from the period is a gap.
JITTER = 0.25
# Shares by which the mean interval may differ from the period: in silence, and at all.
SAME_PERIOD = 0.002
NEAR_PERIOD = 0.02


@dataclass(frozen=True, eq=False)
class Samples:
    """`values` has a column per signal, measured ones first, and NaN where one is missing.

    `places` says where each value stands in its source. Rows have either `seconds` or `steps`.
    """

    name: str
    values: Floats
    sources: Sequence[Source]
    places: Ints
    seconds: Floats | None = None
    steps: Ints | None = None
    # The signal whose times the rows have, unless all have them.
    lead: int | None = None

    def where(self, rows: Ints, column: int | None = None) -> tuple[str, str]:
        """The file, and its lines or messages."""
        column = (self.lead or 0) if column is None else column
        places = self.places[rows, column]
        places = places[np.diff(places, prepend=-1) != 0]
        return self.sources[column].file(places), self.sources[column].rows(places)


def usual_interval(intervals: Floats) -> float:
    """The mean of the intervals that are no gaps. Infinite if there are none."""
    if not len(intervals):
        return np.inf
    middle = float(np.quantile(intervals, 0.5, method="lower"))
    return float(intervals[np.abs(intervals - middle) <= abs(middle) / 2].mean())


def is_period(intervals: ArrayLike, period: float) -> Mask:
    return np.asarray(np.abs(np.divide(intervals, period) - 1) <= JITTER)


def counted(follows: ArrayLike) -> Ints:
    """Steps that rise by one where a row follows on from the last, and by two across a gap."""
    return np.concatenate([[0], np.cumsum(np.where(follows, 1, 2))])
