"""The `schedule` and `reference` sections: files of entries over time, placed on a run's steps."""

import logging
import math
from collections.abc import Mapping
from datetime import datetime, timedelta
from pathlib import Path
from typing import NamedTuple

import numpy as np

from d3lmpc.files.logs.calendar import DAY, local_moment
from d3lmpc.files.logs.samples import JITTER
from d3lmpc.files.logs.schedule import ScheduleTable, read_schedule
from d3lmpc.files.logs.series import listed
from d3lmpc.scenario.base import File, Section
from d3lmpc_core.errors import DataError
from d3lmpc_core.numerics.arrays import Floats
from d3lmpc_core.problem.entries import LIFTED, Entry
from d3lmpc_core.problem.network import Network
from d3lmpc_core.problem.objective import Objective
from d3lmpc_core.problem.settings import Settings

# A reference that begins later than this holds dates or times of day, not seconds into the run.
_LATEST_START_STEPS = 10_000
# A spreadsheet counts days, and this is its number of the year 2000.
_SERIAL_DATES = 36_526
_log = logging.getLogger("d3lmpc")

Entries = dict[str, dict[Entry, Floats]]


class ScheduleKeys(Section):
    file: File | None = None
    """A table with a column `time`, and one for each entry that changes."""


class Anchor(NamedTuple):
    """A step, and its time on a table's clock. That is a moment since 1970 if it `is_real`."""

    step: int
    seconds: float
    is_real: bool = False


class ScheduleFile(NamedTuple):
    """A file as it was when the scenario was loaded."""

    path: Path
    is_reference: bool
    version: list[int]
    table: ScheduleTable

    @classmethod
    def read(
        cls, path: Path, is_reference: bool, network: Network, period: float
    ) -> "ScheduleFile":
        version, table = version_of(path), read_schedule(path, network.sizes, is_reference)
        if is_reference and (first := table.seconds[0] / period) > _LATEST_START_STEPS:
            raise DataError(
                f"{path} begins only at step {first:.0f}; its times count from the start "
                "of the run, so begin with a row at time 0"
            )
        if table.clock == "run" and table.seconds[0] >= _SERIAL_DATES and not is_reference:
            _log.warning(
                f"{path} begins only {table.seconds[0]:g} s into the run; if its times are a "
                "spreadsheet's dates, write them as 2026-01-31 16:30"
            )
        return cls(path, is_reference, version, table)

    @property
    def start(self) -> float:
        """The time at which a simulation begins."""
        return 0.0 if self.table.clock == "run" else float(self.table.seconds[0])


def version_of(path: Path) -> list[int]:
    """It changes when the file is written or replaced."""
    try:
        status = path.stat()
    except (OSError, ValueError):
        return []
    return [status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns]


def without_contradictions(
    path: Path, table: ScheduleTable, objectives: Mapping[str, Objective]
) -> ScheduleTable:
    """The table without the values of limits that would leave a signal no value."""
    columns = {name: dict(own) for name, own in table.columns.items() if name in objectives}
    for name, own in columns.items():
        for kind, k in sorted(
            {(entry.kind, entry.number) for entry in own if entry.field in LIFTED}
        ):
            pair = Entry(f"{kind}_min", k), Entry(f"{kind}_max", k)
            least, most = (getattr(objectives[name], entry.field)[k] for entry in pair)
            low, high = (own.get(entry, np.nan * table.seconds).copy() for entry in pair)
            held, bad = (least, most), []
            for row, (below, above) in enumerate(zip(low.tolist(), high.tolist(), strict=True)):
                new = (
                    held[0] if math.isnan(below) else max(below, least),
                    held[1] if math.isnan(above) else min(above, most),
                )
                if new[0] > new[1]:
                    bad.append(row)
                else:
                    held = new
            if bad:
                low[bad] = high[bad] = np.nan
                own |= {
                    entry: values
                    for entry, values in zip(pair, (low, high), strict=True)
                    if entry in own
                }
                _log.warning(
                    f"{path}, {listed('line', table.lines[bad])}: the limits of {name}.{kind}{k} "
                    "contradict each other; the last good ones hold"
                )
    return table._replace(columns=columns)


def placed(table: ScheduleTable, anchor: Anchor, present: int, settings: Settings) -> Entries:
    """A row [step, value] for each change of each entry. A daily table is repeated from the
    `present` step for as far as `steps_covered` says."""
    seconds, repeats = table.seconds, 1
    if table.clock == "daily":
        now = anchor.seconds + (present - anchor.step) * settings.period
        repeats = 3 + math.ceil(2 * steps_covered(settings) * settings.period / DAY)
        if anchor.is_real:
            today = datetime.fromtimestamp(now).replace(hour=0, minute=0, second=0, microsecond=0)
            days = [today + timedelta(days=k - 1) for k in range(repeats)]
            seconds = np.array([local_moment(day, own) for day in days for own in seconds.tolist()])
        else:
            seconds = np.add.outer(DAY * (now // DAY - 1 + np.arange(repeats)), seconds).ravel()
    # A row counts from the first step that is not before it, give or take a logger's jitter.
    steps = anchor.step + np.ceil((seconds - anchor.seconds) / settings.period - JITTER)
    steps = np.maximum.accumulate(steps)
    entries: Entries = {}
    for name, own in table.columns.items():
        for entry, values in own.items():
            rows = np.column_stack([steps, np.tile(values, repeats)])
            if len(rows := rows[~np.isnan(rows[:, 1])]):
                changes = np.append(True, rows[1:, 1] != rows[:-1, 1])
                entries.setdefault(name, {})[entry] = rows[changes]
    return entries


def steps_covered(settings: Settings) -> int:
    """A daily table is placed anew after so many steps. Its rows reach twice as far."""
    return max(math.ceil(DAY / settings.period), settings.depth)
