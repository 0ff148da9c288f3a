"""Finds signals in a table, by their headings or by the labels of their rows."""

import logging
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from functools import cached_property

import numpy as np

from d3lmpc.files.csv_files import HEAD_ROWS
from d3lmpc.files.logs.layout import Layout, Track, tracks_called
from d3lmpc.files.logs.samples import JITTER, is_period, usual_interval
from d3lmpc.files.logs.series import Mapped, Series, some
from d3lmpc.files.logs.timed_rows import TimedRows
from d3lmpc.files.logs.times import times_of
from d3lmpc.files.logs.values import Missing
from d3lmpc.files.tables.header import TIME_HEADINGS, places_of
from d3lmpc.files.tables.table import Column, Table
from d3lmpc_core.errors import DataError

_log = logging.getLogger("d3lmpc")


class TableLog:
    def __init__(self, table: Table, mapped: Mapped, period: float, missing: Missing = ()) -> None:
        self.name, self.label = table.name, "".join(table.labels[-1:])
        self._table, self._mapped, self._period, self._missing = table, mapped, period, missing
        self._empty: dict[str, Series] = {}
        given = mapped.get("time", "time")
        self._time = None if given is None else self._places({"time": given}).get("time")
        if self._time is None and "time" not in mapped:
            self._time = self._plain_time()
        self.lacks_time = self._time is None and given is not None

    def series(self, signals: Sequence[str]) -> dict[str, Series]:
        wanted = {signal: self._mapped.get(signal) or signal for signal in signals}
        places, splitters = self._places(wanted), list[int]()
        if len(places) == len(wanted) and not self._alternates(set(places.values())):
            rows = TimedRows(self._table, self._time, places.values(), self._period)
            tracks = {signal: rows.whole_column(place) for signal, place in places.items()}
        else:
            rows, tracks = self._all_rows, self._tracks(wanted, places)
            splitters = self._layout.splitters
        self._require_own(tracks)
        if tracks and rows.times.note:
            _log.info(f"{self.name}: {rows.times.note}")
        found = {s: rows.series(own, s, self._missing, splitters) for s, own in tracks.items()}
        self._empty |= {s: own for s, own in found.items() if not np.isfinite(own.values).any()}
        return {signal: own for signal, own in found.items() if signal not in self._empty}

    def offered(self) -> dict[str | int, Series]:
        offered: dict[str | int, Series] = {}
        rows, splitters = self._all_rows, self._layout.splitters
        for track in self._layout.tracks:
            column = rows.columns[track.place][track.rows]
            if column.of_kind("number", "switch").any():
                track = track._replace(rows=track.rows[~column.of_kind("text", "stamp", "clock")])
                is_unique = track.labels or self._table.headings.count(track.heading) == 1
                name = track.name if track.name and is_unique else track.place + 1
                with suppress(DataError):
                    offered[name] = rows.series(track, track.name, self._missing, splitters)
        return offered

    def lack(self, signals: Sequence[str]) -> str:
        absent = ["time"] * self.lacks_time + [own for own in signals if own not in self._empty]
        if not absent:
            title = self._empty[signals[0]].source.title
            return f"{self.name}: {title} has no values{self._table.if_empty}"
        names = some([str(self._mapped.get(signal, signal)) for signal in absent], 5)
        if not self.lacks_time and any(own.labels for own in self._layout.tracks):
            cause = f"has no signal {names}; it is {self._kind()}"
            return f"{self.name} {cause}.\nGive each one's name in data.columns"
        cure = f"Give each one's heading or number, as in data.columns: {{{absent[0]}: 1}}"
        cure += ", or time: null if the log has no times" * self.lacks_time
        present = some([own for own in self._table.headings if own], 20)
        has = f"its columns are {present}" if present else "it has no header"
        return f"{self.name} has no column {names}; {has}.\n{cure}"

    def _kind(self) -> str:
        labels = " and ".join(self._table.heading(k) for k in self._layout.splitters)
        return f"a long table, with its signals told apart by {labels}"

    def _plain_time(self) -> int | None:
        """The column with an exporter's heading for times, or else the only one that holds any."""
        known = places_of(self._table.headings, TIME_HEADINGS)
        # A heading of one or two letters may be anything, such as a temperature.
        places = next((known[own] for own in TIME_HEADINGS if own in known and len(own) > 2), [])
        if not places and self._table.headings:
            short = {own[0] for own in known.values()}
            places = [k for k, own in self._head.items() if _holds_times(own, k in short)]
        if len(places) != 1:
            return None
        _log.info(f"{self.name}: its times are in column {self._table.heading(places[0])}")
        return places[0]

    def _places(self, wanted: Mapping[str, str | int]) -> dict[str, int]:
        """Of the columns that have these headings or numbers."""
        table, places = self._table, {}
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
        return self._table.read(range(self._table.width), HEAD_ROWS).at

    def _alternates(self, used: Collection[int]) -> bool:
        """Whether the first rows are those of several devices in turn."""
        if self._time is None or len({*used, self._time}) == self._table.width:
            return False
        time, heading = self._head[self._time], self._table.heading(self._time)
        seconds = times_of(time, time.numbers, heading, self._period).seconds
        intervals = np.abs(np.diff(seconds[np.isfinite(seconds)]))
        if len(intervals) < 2 or np.quantile(intervals, 0.25) >= (1 - JITTER) * self._period:
            return False
        others = {k: own for k, own in self._head.items() if k not in used and k != self._time}
        splitters = Layout(self._table, others, np.nan_to_num(seconds), self._period).splitters
        # In steady rows, a label that only changes often tells of one device's state.
        usual = usual_interval(intervals)
        share = 0.9 if usual > 0 and is_period(intervals, usual).mean() > 0.5 else 1 / 3
        cells = (np.nan_to_num(others[k].numbers) + 1j * others[k].codes for k in splitters)
        return any((np.diff(labels) != 0).mean() > share for labels in cells)

    @cached_property
    def _all_rows(self) -> TimedRows:
        return TimedRows(self._table, self._time, None, self._period)

    @cached_property
    def _layout(self) -> Layout:
        columns = {k: own for k, own in self._all_rows.columns.items() if k != self._time}
        return Layout(self._table, columns, self._all_rows.times.seconds, self._period)

    def _tracks(
        self, wanted: Mapping[str, str | int], places: Mapping[str, int]
    ) -> dict[str, Track]:
        layout, tracks = self._layout, dict[str, Track]()
        named = tracks_called(layout.tracks, [str(wanted[s]) for s in wanted if s not in places])
        for signal, name in wanted.items():
            found = named.get(str(name), [])
            if signal in places:
                found = [own for own in layout.tracks if own.place == places[signal] and own.labels]
                found = found or [self._all_rows.whole_column(places[signal])]
            if found and (one := layout.as_one(found) if found[1:] else found[0]):
                tracks[signal] = one
            elif found:
                raise DataError(
                    f"{self.name}: {name} could be any of {some([own.name for own in found], 5)}; "
                    f"give the whole name of {signal} in data.columns"
                )
        if any(own.labels for own in tracks.values()):
            _log.info(f"{self.name} is {self._kind()}")
        return tracks

    def _require_own(self, tracks: Mapping[str, Track]) -> None:
        owners = {(self._time, tuple[str, ...]()): "time"}
        for signal, track in tracks.items():
            owner = owners.setdefault((track.place, track.labels), signal)
            if owner != signal and not _may_share(owner, signal):
                what = track.name if track.labels else f"column {track.place + 1}"
                raise DataError(
                    f"{self.name}: {what} would be both {owner} and {signal}; "
                    "correct data.columns: only disturbances of different subsystems can share one"
                    + f". With a file for each device, write {track.name}_{self.label}"
                    * (self._mapped.get(owner) == self._mapped.get(signal) == track.name)
                )


def _holds_times(column: Column, by_heading: bool) -> bool:
    if column.of_kind("stamp", "clock").mean() > 0.5:
        return bool(np.nanmax(column.numbers) > np.nanmin(column.numbers))
    later, earlier = column.numbers[1:], column.numbers[:-1]
    return by_heading and bool((later >= earlier).all() and (later > earlier).any())


def _may_share(signal: str, other: str) -> bool:
    (name, _, kind), (other_name, _, other_kind) = signal.partition("."), other.partition(".")
    return name != other_name and kind[:1] == other_kind[:1] == "d"
