"""The tables of a run. Each row is on disk as soon as it is known."""

import json
import math
import time
from collections import deque
from collections.abc import Callable, Iterable, Mapping, Sequence
from datetime import datetime
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from d3lmpc.results import schedule, setpoints
from d3lmpc.results.folder import FINDINGS, LOG, OUTAGES, SCHEDULE, SETPOINTS, STEPS, TRAJECTORY
from d3lmpc.results.retention import Retention
from d3lmpc.results.writing import TableWriter, as_row
from d3lmpc_core.errors import RunError
from d3lmpc_core.identification.recording import Recording
from d3lmpc_core.messages import Finding, Status
from d3lmpc_core.numerics.arrays import Floats, Ints
from d3lmpc_core.problem.group import Group
from d3lmpc_core.problem.in_force import named_margins

# Findings and outages wait for the disk, up to so many of each.
_MOST_WAITING = 1000
_RETRY_SECONDS = 1.0
# A disk that is nearly full takes a row now and then, which is no news each time.
_SECONDS_BETWEEN_WARNINGS = 600.0
STEP_COLUMNS = ("step", "iterations", "seconds", "on_time", *(s.name.lower() for s in Status))


class StepRecord(NamedTuple):
    """A step, counted from the first. `status` is that of the commands answering its state."""

    step: int
    x: Floats
    u: Floats
    status: Ints
    iterations: int
    seconds: float
    # NaN where nobody counted.
    on_time: float
    findings: Sequence[Finding] = ()
    margins: Floats | None = None


def _raise(text: str) -> None:
    raise RunError(text) from None


class RunTables:
    """`trajectory.csv` and `steps.csv`, and the others where there is anything to put in them."""

    def __init__(
        self,
        folder: Path,
        group: Group,
        retention: Retention | None = None,
        on_fault: Callable[[str], None] = _raise,
    ) -> None:
        """`on_fault` is told why rows cannot be written. If it returns, they are an outage."""
        self._folder, self._group, self._on_fault = folder, group, on_fault
        headers = {
            **dict.fromkeys((TRAJECTORY, LOG), _signal_columns(group)),
            STEPS: STEP_COLUMNS,
            SETPOINTS: setpoints.columns(group),
            SCHEDULE: schedule.COLUMNS,
        }
        self._writer = TableWriter(folder, headers, retention)
        self.setpoints, self.schedule = setpoints.SetpointRows(group), schedule.ScheduleRows(group)
        self._findings: deque[Mapping[str, Any]] = deque(maxlen=_MOST_WAITING)
        # Those that have ended, but are not on disk.
        self.outages: deque[Mapping[str, Any]] = deque(maxlen=_MOST_WAITING)
        # Why steps are missing since the last that was written.
        self._cause, self._last_written, self._next_step = "", -1, 0
        self._retry_at = self._news_at = -math.inf
        self._write(lambda: {TRAJECTORY: "", STEPS: ""})

    def resume(self, last_written: int, cause: str) -> None:
        """Go on with the tables of an earlier process."""
        self._cause, self._last_written, self._next_step = cause, last_written, last_written + 1

    def add(self, record: StepRecord) -> None:
        step, self._next_step = record.step, record.step + 1
        if record.margins is not None:
            self.schedule.hear(step, named_margins(self._group, record.margins))
        self._findings += (finding._asdict() for finding in record.findings)
        counts = np.bincount(record.status, minlength=len(Status)).tolist()
        figures = as_row([step, record.iterations, record.seconds, record.on_time, *counts])
        if self._write(lambda: self._rows(step, record.x, record.u) | {STEPS: figures}):
            self._last_written = step

    def add_sample(self, step: int, x: Floats, u: Floats) -> None:
        """One of the recording."""
        self._write(lambda: {LOG: _signal_row(self._group, step, x, u)})

    def add_finding(self, finding: Finding) -> None:
        self._findings.append(finding._asdict())
        self._write(dict)

    def close(self, final_state: Floats | None) -> None:
        self._retry_at, no_input = -math.inf, np.full(self._group.of_inputs.size, np.nan)
        if final_state is not None and not self._cause:
            self._write(lambda: self._rows(self._next_step, final_state, no_input))
        elif outage := self._outage_until(self._next_step):
            self.outages += outage
            self._cause = ""
            self._write(dict)

    def _rows(self, step: int, x: Floats, u: Floats) -> dict[str, str]:
        if self._writer.roll_if_full() or self._cause:
            self.schedule.restate()
        rows = {
            OUTAGES: _as_lines(self._outage_until(step)),
            SETPOINTS: self.setpoints.row(step),
            SCHEDULE: self.schedule.rows(step, self.setpoints.first + step),
            TRAJECTORY: _signal_row(self._group, step, x, u),
        }
        return {name: text for name, text in rows.items() if text}

    def _outage_until(self, step: int) -> list[Mapping[str, Any]]:
        first = self._last_written + 1
        if not self._cause or step <= first:
            return []
        ended = datetime.now().astimezone().isoformat(timespec="seconds")
        return [{"step": first, "steps": step - first, "ended": ended, "cause": self._cause}]

    def _write(self, make_rows: Callable[[], dict[str, str]]) -> bool:
        now = time.monotonic()
        if now < self._retry_at:
            return False
        try:
            rows = make_rows()
            for name, waiting in ((FINDINGS, self._findings), (OUTAGES, self.outages)):
                if waiting:
                    rows[name] = _as_lines(waiting) + rows.get(name, "")
            self._writer.append(rows)
        except OSError as error:
            self._fail(error.strerror or str(error), now)
            return False
        self._findings.clear()
        self.outages.clear()
        if rows.get(TRAJECTORY):
            self._cause = ""
        return True

    def _fail(self, cause: str, now: float) -> None:
        is_news, self._cause = now >= self._news_at, self._cause or cause
        self._retry_at, self._news_at = now + _RETRY_SECONDS, now + _SECONDS_BETWEEN_WARNINGS
        if is_news:
            self._on_fault(f"cannot write to {self._folder}: {cause}")


def write_log(path: Path, group: Group, recordings: Mapping[str, Recording]) -> None:
    """Signals that all the members recorded at the same steps."""
    own = [recordings[name] for name in group.members]
    measured, inputs = np.hstack([r.measured for r in own]), np.hstack([r.inputs for r in own])
    with path.open("w", encoding="utf-8") as stream:
        stream.write(",".join(_signal_columns(group)) + "\n")
        for step, x, u in zip(own[0].steps.tolist(), measured, inputs, strict=True):
            stream.write(_signal_row(group, step, x, u))


def _signal_columns(group: Group) -> Sequence[str]:
    """The format of a log: the time, the measurements, and the inputs applied from then on."""
    network = group.network
    measured = [signal for i in group.members for signal in network.measured_signals(i)]
    inputs = [signal for i in group.members for signal in network.input_signals(i)]
    return ["time", *measured, *inputs]


def _signal_row(group: Group, step: int, x: Floats, u: Floats) -> str:
    return as_row([round(step * group.settings.period, 12), *x.tolist(), *u.tolist()])


def _as_lines(entries: Iterable[Mapping[str, Any]]) -> str:
    return "".join(json.dumps(entry) + "\n" for entry in entries)
