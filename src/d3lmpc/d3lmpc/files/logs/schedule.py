"""Reads a table of a schedule's entries over time. A reference is one with set-points alone."""

import logging
import re
from collections.abc import Mapping
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np

from d3lmpc.files.csv_files import HEAD_ROWS, CsvFile, folded
from d3lmpc.files.logs.calendar import DAY, CalendarReader
from d3lmpc.files.logs.series import listed
from d3lmpc.files.logs.timed_rows import TimedRows
from d3lmpc.files.logs.times import UNIX_SECONDS
from d3lmpc.files.tables.cells import Cell, Form, parse
from d3lmpc.files.tables.containers import text_table
from d3lmpc.files.tables.header import places_of
from d3lmpc.files.tables.table import MOST_BYTES
from d3lmpc_core.errors import DataError
from d3lmpc_core.numerics.arrays import Floats, Ints
from d3lmpc_core.problem.entries import LIFTED, Entry, entries_of
from d3lmpc_core.problem.network import Size

_log = logging.getLogger("d3lmpc")


class ScheduleTable(NamedTuple):
    """`seconds` count from the start of the run, from 1970, or from midnight of every day.

    `columns` has each subsystem's entries, with NaN in the rows that give no good value.
    """

    clock: Literal["run", "calendar", "daily"]
    seconds: Floats
    lines: Ints
    columns: dict[str, dict[Entry, Floats]]


def read_schedule(
    path: Path, sizes: Mapping[str, Size], is_reference: bool, whole: bool = True
) -> ScheduleTable:
    """If `sizes` are not the `whole` network's, other subsystems' columns are passed over."""
    entries = {
        f"{name}.{entry}": (name, entry)
        for name, size in sizes.items()
        for entry in entries_of(size)
        if entry.field == "setpoint" or not is_reference
    }
    file = CsvFile(path, MOST_BYTES)
    if not (headings := _headings(file, entries, is_reference, whole)):
        return ScheduleTable("run", np.zeros(0), np.zeros(0, np.int64), {})
    calendar = CalendarReader()
    try:
        source = text_table(file, ["time", *headings])
        found = {
            name: own[0] for name, own in places_of(source.headings, ["time", *headings]).items()
        }
        if len(found) <= len(headings):
            raise DataError("its rows have more cells than its header")
        if not is_reference:
            source.parsers[found["time"]] = partial(_on_calendar, calendar)
        rows = TimedRows(source, found["time"], found.values(), None)
        series = [rows.series(rows.whole_column(found[own]), own, None) for own in headings]
    except DataError as error:
        raise DataError(str(error) if str(path) in str(error) else f"{path}: {error}") from None
    seconds, places = series[0].seconds, rows.lines
    table = np.column_stack([own.values for own in series])
    if calendar.dated and calendar.undated:
        raise DataError(f"{path} has times with a date and without; give all of them one, or none")
    if (back := np.flatnonzero(np.diff(seconds) < 0)).size:
        cure = "; times of day run from 00:00 to 24:00" * calendar.undated
        raise DataError(f"{path}, line {places[back[0] + 1]}: the time goes back{cure}")

    good = np.isfinite(table) | (table == [LIFTED.get(entries[h][1].field, 0) for h in headings])
    if not good.all():
        lines = listed("line", places[~good.all(axis=1)])
        what = "a set-point" if is_reference else headings[np.argmin(good.all(axis=0))]
        _log.warning(f"{path}, {lines}: {what} is not finite; the last good one holds")
    columns: dict[str, dict[Entry, Floats]] = {}
    for heading, values in zip(headings, np.where(good, table, np.nan).T, strict=True):
        name, entry = entries[heading]
        columns.setdefault(name, {})[entry] = values
    if calendar.undated and seconds[-1] <= DAY:
        return ScheduleTable("daily", seconds, places, columns)
    is_dated = not is_reference and seconds[0] >= UNIX_SECONDS[0]
    return ScheduleTable("calendar" if is_dated else "run", seconds, places, columns)


def _on_calendar(calendar: CalendarReader, cell: str) -> Cell:
    number, form = parse(cell)
    return (number, form) if form.kind == "number" else (calendar(cell), Form("stamp"))


def _headings(
    file: CsvFile, entries: Mapping[str, object], is_reference: bool, whole: bool
) -> list[str]:
    """Those of `entries` that the file has a column for."""
    what, pattern = (
        ("set-points", r"\S+\.x\d+\b") if is_reference else ("entries", r"\S+\.[xud]\d+")
    )
    path, head = file.path, list(islice(file, HEAD_ROWS))
    header = next(
        (row for row in head if any(re.match(pattern, folded(c)) for c in row.cells)), None
    )
    first = next(iter(entries))
    if header is None:
        raise DataError(f"{path} has no column of {what}; head each like {first}")
    found = places_of(header.cells, ["time", *entries])
    taken = {place for places in found.values() for place in places}
    names = {folded(heading.partition(".")[0]) for heading in entries}
    for place, cell in enumerate(map(folded, header.cells)):
        name, dot, _ = cell.partition(".")
        is_own = bool(dot) and name in names
        is_meant = (whole or is_own) if re.match(pattern, cell) else is_own and not is_reference
        if is_meant and place not in taken:
            kinds = f"entry; they are like {first}, {first}.price, {first}.max or {first[:-2]}d0"
            raise DataError(
                f"{path} has a column {header.cells[place]:.40}, but the plant has no such "
                + ("state" if is_reference else kinds)
            )
    if "time" not in found:
        raise DataError(f"{path} has no column time, with the seconds from the start of the run")
    for heading, places in found.items():
        if len(places) > 1:
            raise DataError(
                f"{path}: columns {places[0] + 1} and {places[1] + 1} are both called {heading}"
            )
    return [heading for heading in entries if heading in found]
