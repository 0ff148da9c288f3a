"""Reads a log of set-points over time."""

import logging
import re
from itertools import islice
from pathlib import Path

import numpy as np

from d3lmpc.files.csv_files import HEAD_ROWS, CsvFile, folded
from d3lmpc.files.logs.header import columns_called
from d3lmpc.files.logs.samples import JITTER, Samples, listed
from d3lmpc.files.logs.text import MOST_BYTES, read_text_log
from d3lmpc_core.errors import DataError
from d3lmpc_core.numerics.arrays import Floats
from d3lmpc_core.problem.network import Network

_STATE = re.compile(r"\S+\.x\d+\b")
_log = logging.getLogger("d3lmpc")


def read_reference(path: Path, network: Network, period: float) -> tuple[Floats, dict[str, Floats]]:
    """The steps at which the set-points change, and the values of each state that has a column.

    A value is NaN until its column's first number.
    """
    states = [f"{i}.x{k}" for i, size in network.sizes.items() for k in range(size.states)]
    head = list(islice(CsvFile(path, MOST_BYTES), HEAD_ROWS))
    header = next((row for row in head if any(_STATE.match(folded(c)) for c in row.cells)), None)
    if header is None:
        raise DataError(f"{path} has no column of set-points; head each like {states[0]}")
    found = columns_called(header.cells, ["time", *states])
    taken = {place for places in found.values() for place in places}
    for place, cell in enumerate(header.cells):
        if place not in taken and _STATE.match(folded(cell)):
            raise DataError(f"{path} has a column {cell:.40}, but the plant has no such state")
    if "time" not in found:
        raise DataError(f"{path} has no column time, with the seconds from the start of the run")
    signals = [signal for signal in states if signal in found]
    samples = read_text_log(path, signals, {})
    return _steps(samples, period), dict(zip(signals, _held_over_gaps(samples).T, strict=True))


def _steps(samples: Samples, period: float) -> Floats:
    seconds = samples.seconds
    assert seconds is not None
    if (back := np.flatnonzero(np.diff(seconds) < 0)).size:
        raise DataError(f"{samples.path}, line {samples.places[back[0] + 1]}: the time goes back")
    # A row counts from the first step that is not before it, give or take a logger's jitter.
    return np.ceil(seconds / period - JITTER)


def _held_over_gaps(samples: Samples) -> Floats:
    good = np.isfinite(samples.values)
    if not good.all():
        lines = listed("line", samples.places[~good.all(axis=1)])
        _log.warning(f"{samples.path}, {lines}: a set-point is not finite; the last good one holds")
    rows = np.maximum.accumulate(np.where(good, np.arange(len(good))[:, None], 0))
    return np.take_along_axis(np.where(good, samples.values, np.nan), rows, axis=0)
