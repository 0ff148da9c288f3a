"""Keeps a running group's schedule in step with a file that may be replaced, and with the clock."""

import math
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from d3lmpc.files.logs.schedule import ScheduleTable, read_schedule
from d3lmpc.scenario.schedule import (
    Anchor,
    Entries,
    placed,
    steps_covered,
    version_of,
    without_contradictions,
)
from d3lmpc_core.errors import InputError
from d3lmpc_core.problem.group import Group
from d3lmpc_core.problem.scheduler import Scheduler


class Source(NamedTuple):
    """What a follower is told of its file. It can travel as JSON."""

    path: str
    is_reference: bool
    # That of the file whose entries the group has already. None if it has yet to get them.
    version: list[int] | None
    # The step at which control begins, and for a simulated plant the date or time of day then.
    first_step: int
    start: float | None
    # Whether the steps keep to the wall clock, so that the two may be compared again and again.
    paced: bool = False


class FileFollower:
    """`poll` reads the file if it has changed. `advance` takes little time unless it has."""

    def __init__(
        self, source: Source, group: Group, warn: Callable[[str], None], whole: bool = True
    ) -> None:
        """The group may be a part of the `whole` network."""
        self._source, self._group, self._warn, self._whole = source, group, warn, whole
        self._path, self._version = Path(source.path), source.version
        self._scheduler = Scheduler(group)
        self._table: ScheduleTable | None = None
        # The members' rows as they were when the table was read, or as it last left them.
        self._rows: Entries = {}
        self._read: tuple[ScheduleTable, Entries] | None = None
        self._now: Anchor | None = None
        self._place_at, self._failed, self._ran_out = math.inf, False, False

    def poll(self) -> None:
        if (version := version_of(self._path)) == self._version:
            return
        self._version, group = version, self._group
        sizes = {name: group.network.sizes[name] for name in group.members}
        try:
            table = read_schedule(self._path, sizes, self._source.is_reference, self._whole)
        except InputError as error:
            self._refuse(str(error))
            return
        if table.columns:
            rows = {name: dict(group.objectives[name].schedule) for name in group.members}
            self._read = without_contradictions(self._path, table, group.objectives), rows

    def advance(self, step: int) -> None:
        """Call it before each step's plan."""
        self._compare_clocks(step)
        if self._read is not None:
            (new, rows), self._read = self._read, None
            if self._has_ended(new, step):
                self._refuse(f"{self._path} is late: its last row is past")
            else:
                self._table, self._rows, self._place_at = new, rows, step
                self._failed = self._ran_out = False
        if (table := self._table) is None:
            return
        if step >= self._place_at:
            self._place(table, step)
        if table.clock == "calendar" and not self._ran_out and self._has_ended(table, step):
            self._ran_out = True
            self._warn(f"{self._path} has run out, so its last row holds until it is replaced")

    def update(self, step: int) -> None:
        self.poll()
        self.advance(step)

    def _place(self, table: ScheduleTable, step: int) -> None:
        """An entry that was given in another way since the table was read is newer, and stays."""
        settings, objectives = self._group.settings, self._group.objectives
        for name, entries in placed(table, self._anchor(table), step, settings).items():
            known, left = objectives[name].schedule, self._rows[name]
            # Rows are never changed in place, so another array means another source.
            own = {key: rows for key, rows in entries.items() if known.get(key) is left.get(key)}
            for text in self._scheduler.take({name: own}, step):
                self._warn(text)
            left.update(
                (key, rows) for key, rows in objectives[name].schedule.items() if key in own
            )
        self._place_at = step + steps_covered(settings) if table.clock == "daily" else math.inf

    def _compare_clocks(self, step: int) -> None:
        period, now = self._group.settings.period, time.time()
        if self._now is not None:
            expected = self._now.seconds + (step - self._now.step) * period
            if not self._source.paced or abs(now - expected) < period:
                return
        self._now = Anchor(step, now, is_real=True)
        if self._table is not None and self._anchor(self._table).is_real:
            self._place_at = step

    def _anchor(self, table: ScheduleTable) -> Anchor:
        assert self._now is not None
        if table.clock == "run":
            return Anchor(self._source.first_step, 0.0)
        start = self._source.start
        return self._now if start is None else Anchor(self._source.first_step, start)

    def _has_ended(self, table: ScheduleTable, step: int) -> bool:
        """Its last row lasts as long as the one before, or a lone one for a step."""
        anchor, period, seconds = self._anchor(table), self._group.settings.period, table.seconds
        end = seconds[-1] + max(seconds[-1] - seconds[-2:][0], period)
        return table.clock != "daily" and bool(
            anchor.seconds + (step - anchor.step) * period >= end
        )

    def _refuse(self, cause: str) -> None:
        if not self._failed:
            self._warn(f"schedule ignored, and the last good one holds: {cause}")
        self._failed = True
