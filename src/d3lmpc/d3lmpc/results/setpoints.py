"""The set-points that a run with a reference aimed at, step by step."""

import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from d3lmpc.files.rolled import parts, whole_lines
from d3lmpc.results.folder import SETPOINTS
from d3lmpc_core.errors import InputError
from d3lmpc_core.numerics.arrays import Floats, Ints
from d3lmpc_core.problem.group import Group

# Reports of steps that are never written, such as those before control began, must not pile up.
_MOST_PENDING = 1000


def columns(group: Group) -> list[str]:
    sizes = group.network.sizes
    return ["time", *(f"{i}.x{k}" for i in group.members for k in range(sizes[i].states))]


class SetpointRows:
    """One for each of the trajectory's, from the first that is known to have a reference."""

    def __init__(self, group: Group) -> None:
        self._group = group
        # The plant's number of the trajectory's first step.
        self.first = 0
        self._pending: dict[int, list[tuple[Ints, Floats]]] = {}
        self._reported = np.full(group.of_states.size, np.nan)

    def hear(self, report: Any, number: int) -> None:
        """Take in a `d3lmpc_msgs/Report` whose `x` holds the set-points of the step `number`."""
        layout = self._group.of_states
        if report.subsystems and all(name in layout for name in report.subsystems):
            places = np.concatenate([layout.indices(name) for name in report.subsystems])
            if len(places) == len(report.x):
                self._pending.setdefault(number, []).append((places, np.array(report.x)))
            if len(self._pending) > _MOST_PENDING:
                del self._pending[next(iter(self._pending))]

    def row(self, step: int) -> str:
        group, number = self._group, self.first + step
        for due in sorted(known for known in self._pending if known <= number):
            for places, values in self._pending.pop(due):
                self._reported[places] = values
        unreported = np.isnan(self._reported)
        if not group.previewing and unreported.all():
            return ""
        values = np.where(unreported, group.setpoints(number, 1)[0], self._reported)
        row = [round(step * group.settings.period, 12), *values.tolist()]
        return ",".join(map(repr, row)) + "\n"


class SetpointReader:
    """Reads the table alongside the trajectory, without holding all of it."""

    def __init__(self, folder: Path, before: Floats) -> None:
        """`before` is the set-point until the table begins, or throughout if there is none."""
        self._rows, self._present = _rows_of(folder / SETPOINTS, len(before)), before
        self._next = next(self._rows, None)

    def at(self, times: Floats) -> Floats:
        """A row for each of these times, which must rise from call to call."""
        found = np.empty((len(times), len(self._present)))
        for row, time in zip(found, times, strict=True):
            while self._next is not None and self._next[0] <= time:
                self._present, self._next = self._next[1:], next(self._rows, None)
            row[:] = self._present
        return found


def _rows_of(path: Path, width: int) -> Iterator[Floats]:
    for line in itertools.islice(whole_lines(parts(path)), 1, None):
        try:
            if line.count(",") == width:
                yield np.array(line.split(","), dtype=np.float64)
        except ValueError as error:
            raise InputError(f"cannot read {path}: {error}") from None
