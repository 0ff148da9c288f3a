"""Reads a log that is a table of text."""

import logging
import math
import re
from array import array
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from d3lmpc.files.csv_files import CsvFile, Row, folded
from d3lmpc.files.logs.cells import NumberReader, StampReader
from d3lmpc.files.logs.header import Header, find_header
from d3lmpc.files.logs.samples import Columns, Samples, listed
from d3lmpc_core.errors import DataError

MOST_BYTES = 2**29
_SECONDS = {"ns": 1e-9, "us": 1e-6, "μs": 1e-6, "ms": 1e-3, "msec": 1e-3, "min": 60, "h": 3600}
_log = logging.getLogger("d3lmpc")


def read_text_log(
    path: Path,
    signals: Sequence[str],
    columns: Columns,
    stamp: Callable[[str], float] | None = None,
) -> Samples:
    """`stamp` reads a time that is no number; by default, for its intervals alone."""
    file = CsvFile(path, MOST_BYTES)
    given = {signal: columns.get(signal, signal) for signal in ("time", *signals)}
    header = find_header(file, {key: column for key, column in given.items() if column is not None})
    reader = _RowReader(file, header, stamp or StampReader())
    numbers, lines, left_out = array("d"), array("q"), []
    for row in file:
        if row.line < header.first_row.line or row.comment or row.cells == header.headings:
            continue
        if (values := reader.read(row)) is None:
            left_out.append(row.line)
        else:
            numbers.extend(values)
            lines.append(row.line)
    if doubtful := reader.number.doubtful():
        raise DataError(
            f"{path}, line {doubtful[0]}: in {doubtful[1]}, the mark could be decimal or group "
            "thousands; save the log with decimal points and no thousands separators"
        )
    if left_out and len(left_out) >= len(lines):
        raise DataError(
            f"{path}, {listed('line', left_out)}: cut short, or with no time; "
            "a time is in seconds, or like 12:00:00.2 or 2026-01-31 12:00:00.2"
        )
    if left_out:
        _log.warning(f"{path}: left out {listed('line', left_out)}: cut short, or with no time")
    table = np.frombuffer(numbers).reshape(len(lines), len(header.places))
    sources, places = [header.column(signal) for signal in signals], np.frombuffer(lines, np.int64)
    if "time" not in header.places:
        return Samples(path, table, sources, "line", places)
    return Samples(path, table[:, 1:], sources, "line", places, table[:, 0] * reader.time_unit)


class _RowReader:
    def __init__(self, file: CsvFile, header: Header, stamp: Callable[[str], float]) -> None:
        self._path, self._header = file.path, header
        self._places, self._timed = list(header.places.values()), "time" in header.places
        self._least = max(self._places) + 1
        self._width = len(header.headings or header.first_row.cells)
        self._plain = not file.cells_may_hold_commas
        self.number, self._stamp = NumberReader(), stamp
        unit = (
            re.split(r"[\W_]+", folded(header.heading("time")).rstrip(")]")) if self._timed else []
        )
        self.time_unit: float = _SECONDS.get(unit[-1], 1) if unit else 1

    def read(self, row: Row) -> list[float] | None:
        """The time, if the log has one, and the signals. None if the row is no sample."""
        if any(row.cells[self._width :]):
            raise DataError(
                f"{self._path}, line {row.line}: {len(row.cells)} cells, but {self._width} "
                "columns; give every column a heading, and quote a cell that holds the separator"
            )
        if len(row.cells) < self._least:
            return None
        cells = [row.cells[place] for place in self._places]
        values = [self._time(cells.pop(0), row.line)] if self._timed else []
        if values and not math.isfinite(values[0]):
            return None
        if self._plain:
            try:
                return values + [float(cell) for cell in cells]
            except ValueError:
                pass
        for cell in cells:
            try:
                values.append(self.number(cell, row.line))
            except ValueError:
                column = self._header.column(list(self._header.places)[len(values)])
                raise DataError(
                    f"{self._path}, line {row.line}, {column}: {cell!r:.40} is not a number; "
                    "correct the cell, or empty it"
                ) from None
        return values

    def _time(self, cell: str, line: int) -> float:
        try:
            return self.number(cell, line)
        except ValueError:
            seconds = self._stamp(cell)
            # A stamp is in seconds, whatever its heading says.
            return seconds / self.time_unit
