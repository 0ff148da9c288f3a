"""Reads signals from a table, by their headings or by the labels of their rows."""

import logging
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from d3lmpc.files.csv_files import HEAD_ROWS, folded
from d3lmpc.files.logs.layout import QUALITY, UNIT, Layout, Track, tracks_called
from d3lmpc.files.logs.samples import JITTER, is_period, usual_interval
from d3lmpc.files.logs.series import Mapped, Series, Source, listed, some
from d3lmpc.files.logs.times import Times, past_midnight, times_of
from d3lmpc.files.logs.values import Missing, decimal_marks, numbers_of, values_of
from d3lmpc.files.tables.cells import Form
from d3lmpc.files.tables.header import TIME_HEADINGS, places_of, unit_in
from d3lmpc.files.tables.table import Column, Parser, Table
from d3lmpc_core.errors import DataError
from d3lmpc_core.numerics.arrays import Ints, Mask

_log = logging.getLogger("d3lmpc")


@dataclass(frozen=True, eq=False)
class _Rows:
    """Those that have a time."""

    lines: Ints
    columns: dict[int, Column]
    times: Times
    marks: set[str]


class TableLog:
    def __init__(
        self,
        table: Table,
        mapped: Mapped,
        period: float | None,
        missing: Missing | None = None,
        time_parser: Parser | None = None,
    ) -> None:
        """`period` and `missing` are None for a schedule."""
        self.name, self.table, self._mapped = table.name, table, mapped
        self._period, self._missing, self._time_parser = period, missing, time_parser
        self.label, self.lacks_time = "".join(table.labels[-1:]), False
        self._empty: dict[str, Series] = {}
        self.time = self._time_place()

    def series(self, signals: Sequence[str]) -> dict[str, Series]:
        """Those of the signals that it has."""
        wanted = {signal: self._mapped.get(signal) or signal for signal in signals}
        places = self._places(wanted)
        if len(places) == len(wanted) and not self._alternates(places.values()):
            rows = self._read(places.values(), cut=True)
            every = np.arange(len(rows.lines))
            tracks = {
                signal: Track(self.table.heading(k), k, every, self.table.heading(k), (), (), False)
                for signal, k in places.items()
            }
        else:
            rows, tracks = self._all_rows, self._tracks(wanted)
        self._require_own(tracks)
        if tracks and rows.times.note:
            _log.info(f"{self.name}: {rows.times.note}")
        found = {signal: self._series(rows, own, signal) for signal, own in tracks.items()}
        if self._period is not None:
            self._empty |= {s: own for s, own in found.items() if not np.isfinite(own.values).any()}
        return {signal: own for signal, own in found.items() if signal not in self._empty}

    def offered(self) -> dict[str | int, Series]:
        offered: dict[str | int, Series] = {}
        for track in self._layout.tracks:
            column = self._all_rows.columns[track.place][track.rows]
            if column.of_kind("number", "switch").any():
                track = track._replace(rows=track.rows[~column.of_kind("text", "stamp", "clock")])
                is_unique = track.labels or self.table.headings.count(track.heading) == 1
                name = track.name if track.name and is_unique else track.place + 1
                with suppress(DataError):
                    offered[name] = self._series(self._all_rows, track, track.name)
        return offered

    def lack(self, signals: Sequence[str]) -> str:
        absent = ["time"] * self.lacks_time + [own for own in signals if own not in self._empty]
        if not absent:
            title = self._empty[signals[0]].source.title
            return f"{self.name}: {title} has no values{self.table.if_empty}"
        names = some([str(self._mapped.get(signal, signal)) for signal in absent], 5)
        cure = f"Give each one's heading or number, as in data.columns: {{{absent[0]}: 1}}"
        cure += ", or time: null if the log has no times" * self.lacks_time
        if self._layout.splitters and not self.lacks_time:
            cause = f"has no signal {names}; it is a long table, with {self._told_apart()}"
            return f"{self.name} {cause}.\nGive each one's name in data.columns"
        present = some([own for own in self.table.headings if own], 20)
        has = f"its columns are {present}" if present else "it has no header"
        return f"{self.name} has no column {names}; {has}.\n{cure}"

    def _told_apart(self) -> str:
        labels = " and ".join(self.table.heading(k) for k in self._layout.splitters)
        return f"its signals told apart by {labels}"

    def _time_place(self) -> int | None:
        table, given = self.table, self._mapped.get("time", "time")
        if given is None or (found := self._places({"time": given})):
            return None if given is None else found["time"]
        if "time" not in self._mapped:
            known = places_of(table.headings, TIME_HEADINGS)
            # A heading of one or two letters may be anything, such as a temperature.
            places = [known[name][0] for name in TIME_HEADINGS if name in known and len(name) > 2]
            places = places or [
                k
                for k, own in self._head.items()
                if _rises(own, k in {v[0] for v in known.values()})
            ]
            if places and table.headings:
                _log.info(f"{self.name}: its times are in column {table.heading(places[0])}")
                return places[0]
        self.lacks_time = True
        return None

    def _places(self, wanted: Mapping[str, str | int]) -> dict[str, int]:
        """Of the columns that have these headings or numbers."""
        table, places = self.table, {}
        found = places_of(table.headings, {own for own in wanted.values() if isinstance(own, str)})
        for signal, column in wanted.items():
            if isinstance(column, int):
                if column > table.width:
                    raise DataError(
                        f"{self.name} has {table.width} columns, so {signal} cannot be {column}"
                    )
                places[signal] = column - 1
            elif column in found:
                places[signal], *others = found[column]
                if others:
                    raise DataError(
                        f"{self.name}: columns {places[signal] + 1} and {others[0] + 1} are both "
                        f"called {column}; give the right one's number, as data.columns: "
                        f"{{{signal}: {places[signal] + 1}}}"
                    )
        return places

    @cached_property
    def _head(self) -> dict[int, Column]:
        return self.table.read(range(self.table.width), HEAD_ROWS).at

    def _alternates(self, used: Iterable[int]) -> bool:
        """Whether the first rows are those of several devices in turn."""
        if self.time is None or self._period is None:
            return False
        own, time = set(used) - {self.time}, self._head[self.time]
        seconds = times_of(time, time.numbers, self.table.heading(self.time), self._period).seconds
        intervals = np.abs(np.diff(seconds[np.isfinite(seconds)]))
        if len(intervals) < 2 or np.quantile(intervals, 0.25) >= (1 - JITTER) * self._period:
            return False
        others = {k: column for k, column in self._head.items() if k not in {*own, self.time}}
        splitters = Layout(self.table, others, np.nan_to_num(seconds), self._period).splitters
        # In steady rows, a label that only changes often tells of one device's state.
        usual = usual_interval(intervals)
        share = 0.9 if usual > 0 and is_period(intervals, usual).mean() > 0.5 else 1 / 3
        cells = (np.nan_to_num(others[k].numbers) + 1j * others[k].codes for k in splitters)
        return any((np.diff(labels) != 0).mean() > share for labels in cells)

    @cached_property
    def _all_rows(self) -> _Rows:
        return self._read(range(self.table.width), cut=False)

    @cached_property
    def _layout(self) -> Layout:
        rows = self._all_rows
        columns = {k: own for k, own in rows.columns.items() if k != self.time}
        return Layout(self.table, columns, rows.times.seconds, self._period or 1.0)

    def _tracks(self, wanted: Mapping[str, str | int]) -> dict[str, Track]:
        layout, places, tracks = self._layout, self._places(wanted), dict[str, Track]()
        named = tracks_called(
            layout.tracks, [own for own in wanted.values() if isinstance(own, str)]
        )
        every = np.arange(len(self._all_rows.lines))
        for signal, name in wanted.items():
            found = named.get(name, []) if isinstance(name, str) else []
            if (place := places.get(signal)) is not None:
                heading = self.table.heading(place)
                found = [own for own in layout.tracks if own.place == place and own.labels]
                found = found or [Track(heading, place, every, heading, (), (), False)]
            if len(found) > 1:
                names = some([own.name for own in found], 5)
                raise DataError(
                    f"{self.name}: {name} could be any of {names}; "
                    f"give the whole name of {signal} in data.columns"
                )
            if found:
                tracks[signal] = found[0]
        if layout.splitters and tracks:
            _log.info(f"{self.name} is a long table, with {self._told_apart()}")
        return tracks

    def _require_own(self, tracks: Mapping[str, Track]) -> None:
        owners = {(self.time, tuple[str, ...]()): "time"}
        for signal, track in tracks.items():
            owner = owners.setdefault((track.place, track.labels), signal)
            if owner != signal and not _may_share(owner, signal):
                what = track.name if track.labels else f"column {track.place + 1}"
                raise DataError(
                    f"{self.name}: {what} would be both {owner} and {signal}; "
                    "correct data.columns: only disturbances of different subsystems can share one"
                )

    def _read(self, places: Iterable[int], cut: bool) -> _Rows:
        """With `cut`, a row needs all of these columns."""
        table, time = self.table, self.time
        if time is None:
            lines, columns = table.read(sorted(set(places)))
            times = Times((self._period or 1.0) * np.arange(len(lines), dtype=np.float64), "rows")
            kept, marks = np.ones(len(lines), np.bool_), decimal_marks(columns.values())
        else:
            date = places_of(table.headings, ["date"]).get("date", [time])[0]
            parsers = {time: self._time_parser} if self._time_parser else {}
            lines, columns = table.read(sorted({*places, time, date}), parsers=parsers)
            marks = decimal_marks(columns.values())
            numbers = numbers_of(columns[time], marks, lambda row: self._at(lines[row]))
            heading = table.heading(time) + f" ({self._unit(time)})" * bool(self._unit(time))
            dates = columns[date] if date != time else None
            times = times_of(columns[time], numbers, heading, self._period, dates)
            kept = np.isfinite(times.seconds)
        short = columns[max(columns)].of_kind("absent")
        # Where many rows end early, their writer leaves out the empty cells.
        if cut and (3 * short.sum() <= len(short) or short.sum() < 3):
            kept &= ~short
        if kept.all():
            return _Rows(lines, columns, times, marks)
        self._report_left_out(lines, kept)
        rows = np.flatnonzero(kept)
        columns = {place: own[rows] for place, own in columns.items()}
        return _Rows(lines[rows], columns, times._replace(seconds=times.seconds[rows]), marks)

    def _report_left_out(self, lines: Ints, kept: Mask) -> None:
        rows = listed(self.table.row_word, lines[~kept])
        if 2 * kept.sum() <= len(kept):
            raise DataError(
                f"{self.name}, {rows}: cut short, or with no time; "
                "a time is in seconds, or like 12:00:00.2 or 2026-01-31 12:00:00.2"
            )
        _log.warning(f"{self.name}: left out {rows}: cut short, or with no time")

    def _at(self, line: int) -> str:
        return f"{self.name}, {self.table.row_word} {line}"

    def _unit(self, place: int) -> str:
        below = self.table.units[place] if place < len(self.table.units) else ""
        return unit_in(self.table.heading(place)) or unit_in(below) or unit_in(f"({below})")

    def _series(self, rows: _Rows, track: Track, signal: str) -> Series:
        is_all = len(track.rows) == len(rows.lines)
        own = np.s_[:] if is_all else track.rows
        column, lines = self._remarked(rows, track, rows.columns[track.place][own]), rows.lines[own]
        name = track.name or str(track.place + 1)
        title = "column " * (not track.labels) + name + f" ({signal})" * (name != signal)
        numbers = numbers_of(column, rows.marks, lambda row: self._at(lines[row]))
        values, unit = values_of(
            column,
            numbers,
            self._unit(track.place) or unit_in(track.name) * bool(track.labels),
            self._missing,
            lambda row: f"{self._at(lines[row])}, {title}",
        )
        blank = column.of_kind("blank", "absent")
        seconds = rows.times.seconds
        if rows.times.cyclic:
            # Where one signal follows another, the time starts again at each.
            is_block = np.ptp(track.rows) == len(track.rows) - 1
            seconds = past_midnight(seconds[own]) if is_block else past_midnight(seconds)[own]
        elif not is_all:
            seconds = seconds[own]
        source = Source((self.name,), track.name, title, unit, self.table.row_word)
        return Series(source, seconds, values, lines, blank, rows.times.clock)

    def _remarked(self, rows: _Rows, track: Track, column: Column) -> Column:
        """With the unit and the quality that a long table gives beside its one value."""
        for place, remarks in rows.columns.items() if track.is_value else ():
            heading = folded(self.table.heading(place))
            if place in self._layout.splitters:
                continue
            if QUALITY.fullmatch(heading):
                bad = remarks[track.rows].each(lambda form: folded(form.text).startswith("bad"))
                column = column.with_forms(np.where(bad, "bad", ""), _if_bad)
                column = replace(column, numbers=np.where(bad, np.nan, column.numbers))
            elif UNIT.fullmatch(heading):
                units = remarks[track.rows].each(lambda form: form.text * (form.kind == "text"))
                column = column.with_forms(units, _with_unit)
        return column


def _if_bad(form: Form, quality: str) -> Form:
    return Form("missing") if quality else form


def _with_unit(form: Form, unit: str) -> Form:
    return form._replace(text=form.text or unit) if form.kind == "number" else form


def _rises(column: Column, by_heading: bool) -> bool:
    """Whether a column holds times."""
    if column.of_kind("stamp", "clock").mean() > 0.5:
        return bool(np.nanmax(column.numbers) > np.nanmin(column.numbers))
    steps = np.diff(column.numbers)
    return by_heading and bool((steps >= 0).all() and steps.any())


def _may_share(signal: str, other: str) -> bool:
    (name, _, kind), (other_name, _, other_kind) = signal.partition("."), other.partition(".")
    return name != other_name and kind[:1] == other_kind[:1] == "d"
