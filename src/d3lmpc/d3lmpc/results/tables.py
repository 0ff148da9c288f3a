"""The tables of a run. Each row is on disk as soon as it is known."""

import itertools
import json
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from d3lmpc.results.folder import FINDINGS, STEPS, TRAJECTORY
from d3lmpc.results.schedule import ScheduleWriter
from d3lmpc.results.setpoints import SetpointTable
from d3lmpc_core.errors import InputError
from d3lmpc_core.identification.recording import Recording
from d3lmpc_core.messages import Finding, Status
from d3lmpc_core.numerics.arrays import Floats, Ints
from d3lmpc_core.problem.group import Group
from d3lmpc_core.problem.in_force import named_margins

_MOST_FINDINGS = 1000
_CELLS_AT_ONCE = 200_000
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


class Table:
    """Numbers at full precision, and an empty cell where one is unknown."""

    def __init__(self, path: Path, columns: Sequence[str]) -> None:
        self._stream = path.open("w", encoding="utf-8", buffering=1)
        self._stream.write(",".join(columns) + "\n")

    def add(self, values: Iterable[float]) -> None:
        self._stream.write(",".join(map(repr, values)).replace("nan", "") + "\n")

    def close(self) -> None:
        self._stream.close()


class SignalTable(Table):
    """The format of a log: the time, the measurements, and the inputs applied from then on."""

    def __init__(self, path: Path, group: Group) -> None:
        network, self._period = group.network, group.settings.period
        measured = [signal for i in group.members for signal in network.measured_signals(i)]
        inputs = [signal for i in group.members for signal in network.input_signals(i)]
        super().__init__(path, ["time", *measured, *inputs])

    def add_sample(self, step: int, x: Floats, u: Floats) -> None:
        self.add([round(step * self._period, 12), *x.tolist(), *u.tolist()])


class RunTables:
    """`trajectory.csv` and `steps.csv`, and the schedule and findings where there are any."""

    def __init__(self, folder: Path, group: Group) -> None:
        self._trajectory = SignalTable(folder / TRAJECTORY, group)
        self._steps = Table(folder / STEPS, STEP_COLUMNS)
        self.setpoints = SetpointTable(folder, group)
        self.schedule, self._group = ScheduleWriter(folder, group), group
        self._no_input = np.full(group.of_inputs.size, np.nan)
        self._findings = folder / FINDINGS
        self._next_step = 0

    def add(self, record: StepRecord) -> None:
        if record.margins is not None:
            self.schedule.hear(record.step, named_margins(self._group, record.margins))
        self._add_schedule(record.step)
        self._trajectory.add_sample(record.step, record.x, record.u)
        counts = np.bincount(record.status, minlength=len(Status)).tolist()
        self._steps.add([record.step, record.iterations, record.seconds, record.on_time, *counts])
        self._next_step = record.step + 1
        for finding in record.findings:
            self.add_finding(finding)

    def add_finding(self, finding: Finding) -> None:
        with self._findings.open("a", encoding="utf-8") as stream:
            stream.write(json.dumps(finding._asdict()) + "\n")

    def close(self, final_state: Floats | None) -> None:
        if final_state is not None:
            self._add_schedule(self._next_step)
            self._trajectory.add_sample(self._next_step, final_state, self._no_input)
        self._trajectory.close()
        self._steps.close()
        self.setpoints.close()
        self.schedule.close()

    def _add_schedule(self, step: int) -> None:
        self.setpoints.add(step)
        self.schedule.add(step, self.setpoints.first + step)


def write_log(path: Path, group: Group, recordings: Mapping[str, Recording]) -> None:
    """Signals that all the members recorded at the same steps."""
    own = [recordings[name] for name in group.members]
    table = SignalTable(path, group)
    measured, inputs = np.hstack([r.measured for r in own]), np.hstack([r.inputs for r in own])
    for step, x, u in zip(own[0].steps.tolist(), measured, inputs, strict=True):
        table.add_sample(step, x, u)
    table.close()


def read_table(path: Path, most_cells: int | None = None) -> tuple[list[str], Floats]:
    """The columns and rows of a `Table`. Of a larger one than `most_cells`, evenly spaced rows."""
    kept, stride, seen = [], 1, 0
    for columns, rows in read_in_parts(path):
        kept.append(rows[-seen % stride :: stride].copy())
        seen += len(rows)
        if most_cells is not None and seen // stride > max(most_cells // len(columns), 100):
            kept, stride = [np.vstack(kept)[::2]], 2 * stride
    return columns, np.vstack(kept)


def read_in_parts(path: Path) -> Iterator[tuple[list[str], Floats]]:
    """The columns, each time with the next rows. A row cut off by a crash is left out."""
    try:
        with path.open(encoding="utf-8-sig") as stream:
            columns = stream.readline().strip().split(",")
            lines = (line.strip().split(",") for line in stream if line.endswith("\n"))
            rows = (row for row in lines if len(row) == len(columns))
            count = max(_CELLS_AT_ONCE // len(columns), 1)
            while True:
                cells = (float(c or "nan") for row in itertools.islice(rows, count) for c in row)
                part = np.fromiter(cells, np.float64).reshape(-1, len(columns))
                yield columns, part
                if len(part) < count:
                    return
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read {path}: {getattr(error, 'strerror', error)}") from None


def read_findings(folder: Path) -> list[Finding]:
    """The first ones, which tell the cause. `findings.jsonl` has them all."""
    if not (folder / FINDINGS).exists():
        return []
    with (folder / FINDINGS).open(encoding="utf-8") as stream:
        lines = itertools.islice(stream, _MOST_FINDINGS)
        return [Finding(**json.loads(line)) for line in lines if line.endswith("\n")]
