"""The CSV files of a run. Each row is on disk as soon as it is known."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from d3lmpc.results.folder import LOG, STEPS, TRAJECTORY
from d3lmpc.results.setpoints import SetpointTable
from d3lmpc_core.data.recording import Recording
from d3lmpc_core.errors import InputError
from d3lmpc_core.messages import Status
from d3lmpc_core.numerics.arrays import Floats, Ints
from d3lmpc_core.problem.group import Group

STEP_COLUMNS = ("step", "iterations", "seconds", "on_time", *(s.name.lower() for s in Status))


class StepRecord(NamedTuple):
    """A step, counted from the first. `status` is that of the commands answering its state."""

    step: int
    x: Floats
    u: Floats
    status: Ints
    iterations: int
    seconds: float
    on_time: int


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
    """`trajectory.csv`, `steps.csv`, and the set-points where there is a reference."""

    def __init__(self, folder: Path, group: Group) -> None:
        self._trajectory = SignalTable(folder / TRAJECTORY, group)
        self._steps = Table(folder / STEPS, STEP_COLUMNS)
        self.setpoints = SetpointTable(folder, group)
        self._no_input = np.full(group.of_inputs.size, np.nan)
        self._next_step = 0

    def add(self, record: StepRecord) -> None:
        self.setpoints.add(record.step)
        self._trajectory.add_sample(record.step, record.x, record.u)
        counts = np.bincount(record.status, minlength=len(Status)).tolist()
        self._steps.add([record.step, record.iterations, record.seconds, record.on_time, *counts])
        self._next_step = record.step + 1

    def close(self, final_state: Floats | None) -> None:
        if final_state is not None:
            self.setpoints.add(self._next_step)
            self._trajectory.add_sample(self._next_step, final_state, self._no_input)
        self._trajectory.close()
        self._steps.close()
        self.setpoints.close()


def write_log(folder: Path, group: Group, recordings: Mapping[str, Recording]) -> None:
    """Signals that all the members recorded at the same steps."""
    own = [recordings[name] for name in group.members]
    table = SignalTable(folder / LOG, group)
    measured, inputs = np.hstack([r.measured for r in own]), np.hstack([r.inputs for r in own])
    for step, x, u in zip(own[0].steps.tolist(), measured, inputs, strict=True):
        table.add_sample(step, x, u)
    table.close()


def read_table(path: Path) -> tuple[list[str], Floats]:
    """The columns and rows of a `Table`. A row cut off by a crash is left out."""
    try:
        with path.open(encoding="utf-8-sig") as stream:
            columns = stream.readline().strip().split(",")
            rows = (line.strip().split(",") for line in stream if line.endswith("\n"))
            cells = (
                float(cell or "nan") for row in rows if len(row) == len(columns) for cell in row
            )
            return columns, np.fromiter(cells, np.float64).reshape(-1, len(columns))
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read {path}: {getattr(error, 'strerror', error)}") from None
