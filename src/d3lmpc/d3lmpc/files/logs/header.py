"""Finds a log's header, and the column of each signal."""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from itertools import islice
from typing import NamedTuple

from d3lmpc.files.csv_files import HEAD_ROWS, CsvFile, Row, folded
from d3lmpc.files.logs.cells import NumberReader, StampReader
from d3lmpc.files.logs.samples import MissingSignalsError
from d3lmpc_core.errors import DataError

_UNIT = re.compile(r" ?(\([^()]*\)|\[[^][]*\])$")
# A heading is matched as written, or else loosely, or else without its unit.
_SPELLINGS: tuple[Callable[[str], str], ...] = (str, folded, lambda h: _UNIT.sub("", folded(h)))


class Header(NamedTuple):
    """`places` counts from 0. `headings` is empty if the file has none."""

    places: dict[str, int]
    headings: list[str]
    first_row: Row

    def heading(self, signal: str) -> str:
        place = self.places[signal]
        return self.headings[place] if place < len(self.headings) else ""

    def column(self, signal: str) -> str:
        """The signal's column, in the user's terms."""
        heading = self.heading(signal) or self.places[signal] + 1
        return f"column {heading}" + f" ({signal})" * (heading != signal)


def find_header(file: CsvFile, wanted: Mapping[str, str | int]) -> Header:
    """`wanted` gives each signal's heading, or its column's number counted from 1."""
    head = list(islice(file, HEAD_ROWS))
    if not head:
        raise DataError(f"{file.path} is empty")
    named = {signal: column for signal, column in wanted.items() if isinstance(column, str)}
    row, found = _best_match(head, named)
    first_row = next((r for r in head if r.line > row.line and _holds_data(r, wanted)), None)
    if not found:
        above = [r for r in head if not first_row or r.line < first_row.line]
        row = next((r for r in above if not first_row or _as_wide(r, first_row)), row)
    headings = row.cells
    if missing := [signal for signal in named if signal not in found]:
        raise MissingSignalsError(_no_such_column(file, missing, named, headings), missing)
    if first_row is None:
        raise DataError(f"{file.path} has no rows of numbers in its first {HEAD_ROWS} rows")
    places = {signal: column - 1 for signal, column in wanted.items() if isinstance(column, int)}
    for signal, (place, *others) in found.items():
        if others:
            raise DataError(
                f"{file.path}: columns {place + 1} and {others[0] + 1} are both called "
                f"{named[signal]}; give the right one's number, as data.columns: "
                f"{{{signal}: {place + 1}}}"
            )
        places[signal] = place
    owners: dict[int, str] = {}
    for signal, place in places.items():
        if place >= (width := max(len(headings), len(first_row.cells))):
            raise DataError(f"{file.path} has {width} columns, so {signal} cannot be {place + 1}")
        owner = owners.setdefault(place, signal)
        if owner != signal and not _may_share(owner, signal):
            raise DataError(
                f"{file.path}: column {place + 1} would be both {owners[place]} and {signal}; "
                "correct data.columns: only disturbances of different subsystems can share one"
            )
    return Header({signal: places[signal] for signal in wanted}, headings, first_row)


def columns_called(cells: Sequence[str], signals: Sequence[str]) -> dict[str, list[int]]:
    """The places of those signals that have a heading among `cells`."""
    return _matches(cells, {signal: signal for signal in signals})


def _may_share(signal: str, other: str) -> bool:
    (name, _, kind), (other_name, _, other_kind) = signal.partition("."), other.partition(".")
    return name != other_name and kind[:1] == other_kind[:1] == "d"


def _holds_data(row: Row, wanted: Mapping[str, str | int]) -> bool:
    """Whether the row has about as many numbers and times as there are columns to read."""
    number, stamp, count = NumberReader(), StampReader(), 0
    columns = len(set(wanted.values()))
    for cell in () if row.comment or len(row.cells) < columns else row.cells:
        try:
            count += not math.isnan(number(cell, row.line))
        except ValueError:
            count += not math.isnan(stamp(cell))
    return 2 * count > columns


def _as_wide(row: Row, other: Row) -> bool:
    return sum(map(bool, row.cells)) >= sum(map(bool, other.cells))


def _best_match(head: Sequence[Row], named: Mapping[str, str]) -> tuple[Row, dict[str, list[int]]]:
    """The first row with the most of these headings, and each one's places in it."""
    best: tuple[Row, dict[str, list[int]]] = Row(0, [], False), {}
    for row in head:
        if len(best[1]) == len(named):
            break
        # "Time,12:00" among a logger's details is too short to be the header.
        wide = len(row.cells) >= len(head[-1].cells) or len(row.cells) > 2
        if wide and len(found := _matches(row.cells, named)) > len(best[1]):
            best = row, found
    return best


def _matches(cells: Sequence[str], named: Mapping[str, str]) -> dict[str, list[int]]:
    found: dict[str, list[int]] = {}
    for spell in _SPELLINGS:
        places: dict[str, list[int]] = {}
        for place, cell in enumerate(cells):
            places.setdefault(spell(cell), []).append(place)
        for signal, heading in named.items():
            if match := places.get(heading if spell is str else folded(heading)):
                found.setdefault(signal, match)
    return found


def _no_such_column(
    file: CsvFile, missing: Sequence[str], named: Mapping[str, str], headings: Sequence[str]
) -> str:
    absent = ", ".join(named[signal] for signal in missing[:5]) + ", ..." * (len(missing) > 5)
    present = ", ".join(f"{heading:.40}" for heading in headings[:20] if heading)
    has = f"its columns are {present}{', ...' * (len(headings) > 20)}" if present else ""
    cure = f"Give each one's heading or number, as in data.columns: {{{missing[0]}: 1}}"
    if "time" in missing:
        cure += ", or time: null if the log has no times"
    return f"{file.path} has no column {absent}; {has or 'it has no header'}.\n{cure}"
