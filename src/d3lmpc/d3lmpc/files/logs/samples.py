"""The rows of one log file, and how their times cut them into episodes."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from d3lmpc_core.errors import DataError
from d3lmpc_core.numerics.arrays import Floats, Ints

# An interval further than this share from the period is a gap.
JITTER = 0.25
# Shares by which the mean interval may differ from the period: in silence, and at all.
SAME_PERIOD = 0.002
NEAR_PERIOD = 0.02

# The user's column for each signal and for `time`: a heading, or a number counted from 1.
Columns = dict[str, str | int | None]


class MissingSignalsError(DataError):
    """A log has no column, or no value, for these `signals`."""

    def __init__(self, text: str, signals: Iterable[str]) -> None:
        super().__init__(text)
        self.signals = set(signals)


@dataclass(frozen=True, eq=False)
class Samples:
    """`values` has a column per signal, measured ones first, and NaN where one is missing.

    Rows have either `seconds` or `steps`. Messages call row k `f"{unit} {places[k]}"`.
    """

    path: Path
    values: Floats
    sources: Sequence[str]
    unit: str
    places: Ints
    seconds: Floats | None = None
    steps: Ints | None = None


def listed(unit: str, places: Sequence[int] | Ints) -> str:
    """Such as "line 4", or "lines 4, 9, 12 and 7 more"."""
    shown = ", ".join(str(place) for place in places[:3])
    more = f" and {len(places) - 3:,} more" if len(places) > 3 else ""
    return f"{unit}{'s' * (len(places) > 1)} {shown}{more}"


def usual_interval(intervals: Floats) -> float:
    """The mean of the intervals that are no gaps."""
    middle = float(np.quantile(intervals, 0.5, method="lower"))
    return float(intervals[np.abs(intervals - middle) <= abs(middle) / 2].mean())


def counted(follows: ArrayLike) -> Ints:
    """Steps that rise by one where a row follows on from the last, and by two across a gap."""
    return np.concatenate([[0], np.cumsum(np.where(follows, 1, 2))])
