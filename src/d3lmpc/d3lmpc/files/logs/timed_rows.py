"""Reads a table's rows with their times, and makes a series of some of its cells."""

import logging
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from d3lmpc.files.csv_files import folded
from d3lmpc.files.logs.layout import QUALITY, UNIT, Track
from d3lmpc.files.logs.series import Series, Source, listed
from d3lmpc.files.logs.times import Times, past_midnight, times_of
from d3lmpc.files.logs.values import Missing, decimal_marks, numbers_of, values_of
from d3lmpc.files.tables.cells import Form
from d3lmpc.files.tables.header import places_of, unit_in
from d3lmpc.files.tables.table import Column, Table
from d3lmpc_core.errors import DataError
from d3lmpc_core.numerics.arrays import Floats, Ints, Mask

_log = logging.getLogger("d3lmpc")


class TimedRows:
    """The `columns` at some places, in the rows that have a time."""

    def __init__(
        self,
        table: Table,
        time: int | None,
        places: Iterable[int] | None,
        period: float | None,
    ) -> None:
        """A row needs all of the `places`. With None, all columns are read, and it needs none."""
        self._table, wanted = table, set(range(table.width) if places is None else places)
        if time is None:
            self.lines, self.columns = table.read(sorted(wanted))
            self._marks = decimal_marks(self.columns.values())
            self.times = Times((period or 1.0) * np.arange(len(self.lines), dtype=float), "rows")
        else:
            date = places_of(table.headings, ["date"]).get("date", [time])[0]
            self.lines, self.columns = table.read(sorted({*wanted, time, date}))
            self._marks = decimal_marks(self.columns.values())
            numbers = numbers_of(self.columns[time], self._marks, lambda k: self._at(self.lines[k]))
            heading = table.heading(time) + f" ({self._unit(time)})" * bool(self._unit(time))
            dates = self.columns[date] if date != time else None
            self.times = times_of(self.columns[time], numbers, heading, period, dates)
        kept = np.isfinite(self.times.seconds)
        short = self.columns[max({*wanted, time or 0} & self.columns.keys())].of_kind("absent")
        # Where many rows end early, their writer leaves out the empty cells.
        if places is not None and (3 * short.sum() <= len(short) or short.sum() < 3):
            kept &= ~short
        if not kept.all():
            self._keep(kept)

    def _keep(self, kept: Mask) -> None:
        name, rows = self._table.name, listed(self._table.row_word, self.lines[~kept])
        if 2 * kept.sum() <= len(kept):
            raise DataError(
                f"{name}, {rows}: cut short, or with no time; "
                "a time is in seconds, or like 12:00:00.2 or 2026-01-31 12:00:00.2"
            )
        _log.warning(f"{name}: left out {rows}: cut short, or with no time")
        self.lines = self.lines[kept]
        self.times = self.times._replace(seconds=self.times.seconds[kept])
        self.columns = {place: own[kept] for place, own in self.columns.items()}

    @cached_property
    def _every(self) -> Ints:
        return np.arange(len(self.lines))

    def whole_column(self, place: int) -> Track:
        heading = self._table.heading(place)
        return Track(heading, place, self._every, heading)

    def series(
        self, track: Track, signal: str, missing: Missing | None, splitters: Sequence[int] = ()
    ) -> Series:
        """The `splitters` are columns of labels, and so hold no remarks."""
        own = np.s_[:] if len(track.rows) == len(self.lines) else track.rows
        column, lines = self.columns[track.place][own], self.lines[own]
        for place, remarks in self.columns.items() if track.is_value else ():
            if place not in splitters:
                column = _remarked(column, folded(self._table.heading(place)), remarks[own])
        name = track.name or str(track.place + 1)
        title = "column " * (not track.labels) + name + f" ({signal})" * (name != signal)
        values, unit = values_of(
            column,
            numbers_of(column, self._marks, lambda row: self._at(lines[row])),
            self._unit(track.place) or unit_in(track.name),
            missing,
            lambda row: f"{self._at(lines[row])}, {title}",
        )
        seconds = self.times.seconds[own]
        if self.times.cyclic:
            # Where one signal follows another, the time starts again at each.
            is_block = np.ptp(track.rows) == len(track.rows) - 1
            seconds = past_midnight(seconds) if is_block else self._past_midnight[own]
        source = Source((self._table.name,), track.name, title, unit, self._table.row_word)
        blank = column.of_kind("blank", "absent")
        return Series(source, seconds, values, lines, blank, self.times.clock)

    @cached_property
    def _past_midnight(self) -> Floats:
        return past_midnight(self.times.seconds)

    def _at(self, line: int) -> str:
        return f"{self._table.name}, {self._table.row_word} {line}"

    def _unit(self, place: int) -> str:
        below = self._table.units[place] if place < len(self._table.units) else ""
        return unit_in(self._table.heading(place)) or unit_in(below) or unit_in(f"({below})")


def _remarked(column: Column, heading: str, remarks: Column) -> Column:
    """With the unit or the quality that a long table gives beside its one value."""
    if QUALITY.fullmatch(heading):
        bad = remarks.each(lambda form: folded(form.text).startswith("bad"))
        column = column.with_forms(np.where(bad, "bad", ""), _if_bad)
        return replace(column, numbers=np.where(bad, np.nan, column.numbers))
    if UNIT.fullmatch(heading):
        return column.with_forms(remarks.each(lambda f: f.text * (f.kind == "text")), _with_unit)
    return column


def _if_bad(form: Form, quality: str) -> Form:
    return Form("missing") if quality else form


def _with_unit(form: Form, unit: str) -> Form:
    return form._replace(text=form.text or unit) if form.kind == "number" else form
