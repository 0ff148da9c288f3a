"""The forecasts, prices, limits and margins that were in force during a run."""

import csv
import itertools
import re
from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np

from d3lmpc.files.rolled import parts, whole_lines
from d3lmpc.results.folder import SCHEDULE
from d3lmpc_core.errors import InputError
from d3lmpc_core.numerics.arrays import Floats
from d3lmpc_core.problem.entries import Entry, values_at
from d3lmpc_core.problem.group import Group
from d3lmpc_core.problem.in_force import entries_in_force

COLUMNS = ("time", "entry", "value")
_ENTRY = re.compile(r"(\w+)\.[xud]\d{1,9}(\.(price|min|max|margin))?", re.ASCII)
# Reports of steps that are never written, such as those before control began, must not pile up.
_MOST_PENDING = 1000


class ScheduleRows:
    """A row for each change, since a topic may bring new entries at any time."""

    def __init__(self, group: Group) -> None:
        self._group = group
        self._pending: dict[int, dict[str, float]] = {}
        self._reported: dict[str, float] = {}
        self._written: dict[str, float] = {}

    def hear(self, number: int, values: Mapping[str, float]) -> None:
        """What controllers report for the plant's step `number` outranks the scenario's file."""
        matches = filter(None, map(_ENTRY.fullmatch, values))
        known = {own[0]: values[own[0]] for own in matches if own[1] in self._group.index}
        self._pending.setdefault(number, {}).update(known)
        if len(self._pending) > _MOST_PENDING:
            self._reported |= self._pending.pop(min(self._pending))

    def rows(self, step: int, number: int) -> str:
        if not (self._group.scheduled or self._pending or self._reported):
            return ""
        for due in sorted(known for known in self._pending if known <= number):
            self._reported |= self._pending.pop(due)
        values = entries_in_force(self._group, number) | self._reported
        changes = {key: own for key, own in values.items() if self._written.get(key) != own}
        self._written |= changes
        time = round(step * self._group.settings.period, 12)
        return "".join(f"{time!r},{key},{own!r}\n" for key, own in changes.items())

    def restate(self) -> None:
        """The next rows give every entry, since the earlier ones may not be kept."""
        self._written = {}


class ScheduleReader:
    """Reads the table alongside the trajectory, without holding all of it."""

    def __init__(self, folder: Path) -> None:
        self._rows = _rows_of(folder / SCHEDULE)
        self._next = next(self._rows, None)
        self.last: dict[str, float] = {}

    def at(self, times: Floats) -> dict[str, Floats]:
        """Each entry at these times, which must rise from call to call. NaN until it is known."""
        found = {entry: np.full(len(times), value) for entry, value in self.last.items()}
        changes: dict[str, list[tuple[float, float]]] = {}
        while self._next is not None and self._next[0] <= times[-1]:
            time, entry, value = self._next
            changes.setdefault(entry, []).append((time, value))
            self.last[entry] = value
            self._next = next(self._rows, None)
        for entry, rows in changes.items():
            found[entry] = values_at(
                np.array(rows), times, found[entry][0] if entry in found else np.nan
            )
        return found


def stacked(group: Group, field: str, entries: Mapping[str, Floats], rows: int) -> Floats:
    """A field of the objectives, with a row for each time at which the `entries` are given."""
    table = np.tile(group.stacked(field), (rows, 1))
    layout = group.layout(Entry(field, 0).kind)
    for name in group.members if entries else ():
        for k, column in enumerate(layout.indices(name).tolist()):
            if (values := entries.get(f"{name}.{Entry(field, k)}")) is not None:
                np.copyto(table[:, column], values, where=~np.isnan(values))
    return table


def _rows_of(path: Path) -> Iterator[tuple[float, str, float]]:
    for row in csv.reader(itertools.islice(whole_lines(parts(path)), 1, None)):
        try:
            time, entry, value = row
            yield float(time), entry, float(value)
        except ValueError as error:
            raise InputError(f"cannot read {path}: {error}") from None
