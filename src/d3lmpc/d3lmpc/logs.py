"""Reads a log: `time`, then a column per signal in any order."""

import csv
import io
from pathlib import Path

import numpy as np

from d3lmpc.text_files import read_text
from d3lmpc_core.errors import DataError
from d3lmpc_core.network import Network
from d3lmpc_core.recording import Recording, split_by_subsystem

_MOST_BYTES = 2**30


def read_log(path: Path, network: Network, period: float) -> dict[str, Recording]:
    """A jump in time starts a new episode, and an empty cell is a missing value."""
    rows = [row for row in csv.reader(io.StringIO(read_text(path, _MOST_BYTES))) if row]
    if len(rows) < 3:
        raise DataError(f"{path} needs a header and at least two rows")
    measured = [signal for name in network.names for signal in network.measured_signals(name)]
    inputs = [signal for name in network.names for signal in network.input_signals(name)]
    header = [cell.strip() for cell in rows[0]]
    for signal in ("time", *measured, *inputs):
        if header.count(signal) != 1:
            raise DataError(f"{path} must have one column {signal}, not {header.count(signal)}")
    columns = [header.index(signal) for signal in ("time", *measured, *inputs)]
    table = np.empty((len(rows) - 1, len(columns)))
    for number, row in enumerate(rows[1:]):
        if len(row) != len(header):
            raise DataError(f"{path}, row {number + 2}: {len(row)} cells, not {len(header)}")
        try:
            table[number] = [float(row[column].strip() or "nan") for column in columns]
        except ValueError as error:
            raise DataError(f"{path}, row {number + 2}: {error}") from None
    if np.isinf(table).any() or np.isnan(table[:, 0]).any():
        raise DataError(f"{path} has an infinite value, or a row without a time")
    intervals = np.diff(table[:, 0])
    if abs(np.median(intervals) / period - 1) > 0.01:
        raise DataError(f"{path} has a period of {np.median(intervals):g} s, not {period:g} s")
    steps = np.cumsum([0, *np.where(np.abs(intervals / period - 1) < 0.1, 1, 2)])
    return split_by_subsystem(network, steps, *np.hsplit(table[:, 1:], [len(measured)]))
