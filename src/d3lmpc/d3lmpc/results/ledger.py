"""Joins the processes' reports, step by step, into the tables of a run."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from d3lmpc.results.numbering import Numbering
from d3lmpc.results.reading import last_step
from d3lmpc.results.tables import RunTables, StepRecord
from d3lmpc_core.messages import Finding, Status, degraded
from d3lmpc_core.numerics.arrays import Floats, Ints, Mask
from d3lmpc_core.problem.group import Group

# A step is written without a report that is late by both. A fast plant can take many steps
# while DDS is still matching a process.
_LATEST_REPORT = 20
_LATEST_REPORT_SECONDS = 3.0
_UNREPORTED = -1
# Beyond so many steps, a time in seconds would no longer tell one from the next.
_LOG_STEPS = 2**36


@dataclass(eq=False)
class _Step:
    x: Floats
    u: Floats
    status: Ints
    opened_at: float
    iterations: int = 0
    seconds: float = 0.0
    on_time: float = 0
    # Whether x, u and the timing are the simulator's own, and so final.
    simulated: bool = False
    next_x: Floats | None = None
    # Of a simulated arm: the torques from this step on, and whose commands they have cut.
    torques: Floats | None = None
    cut: Mask | None = None


class Ledger:
    """Steps of recording go to `log.csv`, and steps of control to the trajectory."""

    def __init__(
        self,
        tables: RunTables,
        group: Group,
        first_control_step: int | None,
        clock: Callable[[], float] = time.monotonic,
        length: float = math.inf,
    ) -> None:
        """With a `first_control_step`, the plant is simulated here and has the last word.

        Steps of control beyond `length` are not written.
        """
        self._tables, self._group, self._simulated_from = tables, group, first_control_step
        self._clock, self._length = clock, length
        self._numbering = Numbering(lockstep=not group.settings.realtime)
        self._findings: list[Finding] = []
        # From `resume` until the next report, the last step that is on disk.
        self._resumed_from: int | None = None
        self._open: dict[int, _Step] = {}
        self._places: dict[str, tuple[Ints, Ints, Ints]] = {}
        self._first, self._written = first_control_step, -1
        self._final_state: Floats | None = None
        # `left_out` counts reports that came too late for their row, or answered a stray step.
        self.samples = self.steps = self.left_out = 0

    @property
    def origin(self) -> int | None:
        """The plant's number, as it counts now, for the first step of control."""
        return None if self._first is None else self._first - self._numbering.offset

    @property
    def is_complete(self) -> bool:
        """Whether all have answered the last step of `length`."""
        return self._written >= self._last or any(
            number == self._last and (step.status != _UNREPORTED).all()
            for number, step in self._open.items()
        )

    @property
    def _last(self) -> float:
        return math.inf if self._first is None else self._first + self._length - 1

    def resume(self, folder: Path, origin: int | None) -> None:
        """Go on after another ledger that had this `origin`. Only new messages must follow."""
        last = last_step(folder, self._group.settings.period)
        if origin is not None or last is not None:
            self._first, self._resumed_from = origin, -1 if last is None else last
            self.steps = max(self._resumed_from + 1, 1)
            self._tables.resume(self._resumed_from, "the monitor was not running")

    def report(self, report: Any, arrived: int | None = None) -> None:
        """Take in a `d3lmpc_msgs/Report`, of whose commands so many have `arrived` in time."""
        sender, number = report.subsystems[0], report.step
        if self._resumed_from is not None:
            self._place(number, self._resumed_from)
        if self._simulated_from is None:
            if (stray := self._numbering.stray_row(sender, number)) is not None:
                self.left_out += self._open.pop(stray, None) is not None
            number = self._numbering.advance(sender, number)
        if number <= self._written:
            self.left_out += 1
            return
        members, measured, inputs = self._locate(report.subsystems)
        settings, step = self._group.settings, self._step(number)
        step.status[members] = report.status
        step.iterations = max(step.iterations, *report.iterations)
        if not step.simulated:
            step.x[measured] = report.x
            step.seconds = max(step.seconds, report.seconds)
            if arrived is None:
                # A lock-step plant waits. Any other tells nobody when its commands came.
                step.on_time += math.nan if settings.delay else len(members)
            else:
                step.on_time += arrived
        in_lockstep = self._simulated_from is not None and number < self._simulated_from
        applied = self._step(number + (0 if in_lockstep else settings.delay))
        if not applied.simulated:
            applied.u[inputs] = report.u
        self._write(number)

    def setpoints(self, sender: str, report: Any) -> None:
        self._tables.setpoints.hear(report, self._numbering.row_of(sender, report.step))

    def schedule(self, sender: str, message: Any) -> None:
        """Take in a `d3lmpc_msgs/Schedule` with the one row that is in force."""
        if len(message.entries) == len(message.values):
            values = dict(zip(message.entries, message.values, strict=True))
            self._tables.schedule.hear(self._numbering.row_of(sender, message.step), values)

    def finding(self, sender: str, finding: Finding) -> None:
        self._findings.append(finding._replace(step=self._numbering.row_of(sender, finding.step)))
        self._write_findings()

    def transition(
        self, number: int, x: Floats, u: Floats, next_x: Floats, seconds: float, on_time: int
    ) -> None:
        """Take in a step of the simulator."""
        step = self._step(number)
        step.x, step.u, step.next_x, step.simulated = x, u, next_x, True
        step.seconds, step.on_time = seconds, on_time
        self._write(number)

    def torques(self, number: int, delay: int, u: Floats, cut: Mask) -> None:
        """What a simulated arm made of the commands that answer this step."""
        self._step(number).cut, self._step(number + delay).torques = cut, u

    @property
    def settled(self) -> bool:
        """Whether every simulated step has been written."""
        return not any(step.simulated for step in self._open.values())

    def close(self) -> None:
        reported = [n for n, step in self._open.items() if (step.status != _UNREPORTED).any()]
        for number in sorted(self._open):
            step = self._open[number]
            if step.simulated or (number in reported and self._is_recording(step)):
                self._commit(number)
            elif self._simulated_from is None and number in reported:
                if number < max(reported) or number >= self._last:
                    self._commit(number)
                elif self.steps:
                    self._final_state = step.x
        self._tables.close(self._final_state)

    def _place(self, number: int, last: int) -> None:
        """A plant that has counted anew meanwhile goes on after a gap."""
        if self._first is None or number - self._first < last:
            self._first = number - last - 2
        self._written, self._resumed_from = self._first + last, None
        self._write_findings()

    def _write(self, newest: int) -> None:
        for number in sorted(self._open):
            step = self._open[number]
            # Without a simulator, the newest state is the final one until another follows.
            controlled_here = self._simulated_from is not None and number >= self._simulated_from
            final = step.simulated if controlled_here else number < newest
            complete = final and (step.status != _UNREPORTED).all()
            recent = self._clock() < step.opened_at + _LATEST_REPORT_SECONDS
            if not complete and (recent or number > newest - _LATEST_REPORT):
                break
            self._commit(number)

    def _commit(self, number: int) -> None:
        step = self._open.pop(number)
        self._written = number
        if step.cut is not None:
            step.status = degraded(step.status, step.cut)
        if (
            self._group.settings.accelerations
            and self._simulated_from is not None
            and not step.simulated
        ):
            step.u = np.nan * step.u if step.torques is None else step.torques
        status = step.status[step.status != _UNREPORTED]
        if self._is_recording(step):
            self._tables.add_sample(number % _LOG_STEPS, step.x, step.u)
            self.samples += 1
            return
        if self._first is None and (status != Status.SAFE).any():
            self._first = number
            self._write_findings()
        if number == self._last + 1:
            self._final_state = step.x
        if self._first is not None and self._first <= number <= self._last:
            figures = step.iterations, step.seconds, step.on_time
            self._tables.setpoints.first = self._first
            self._tables.add(StepRecord(number - self._first, step.x, step.u, status, *figures))
            # A driver need not send the state that follows the last step.
            is_cut = number == self._last
            self._final_state = np.full_like(step.x, np.nan) if is_cut else step.next_x
            self.steps += 1

    def _is_recording(self, step: _Step) -> bool:
        """Once control has begun, dither is that of relearning."""
        return not (step.simulated or self.steps) and bool((step.status == Status.EXCITING).any())

    def _write_findings(self) -> None:
        """Their steps count from the first of control, so they wait until that is known."""
        while self._findings and self._first is not None and self._resumed_from is None:
            finding = self._findings.pop(0)
            if finding.step <= self._last:
                self._tables.add_finding(finding._replace(step=finding.step - self._first))

    def _step(self, number: int) -> _Step:
        if number not in self._open:
            group = self._group
            x, u = np.full(group.of_measured.size, np.nan), np.full(group.of_inputs.size, np.nan)
            status = np.full(len(group.members), _UNREPORTED)
            self._open[number] = _Step(x, u, status, self._clock())
        return self._open[number]

    def _locate(self, names: Sequence[str]) -> tuple[Ints, Ints, Ints]:
        group, key = self._group, " ".join(names)
        if key not in self._places:
            self._places[key] = (
                np.array([group.index[name] for name in names]),
                np.concatenate([group.of_measured.indices(name) for name in names]),
                np.concatenate([group.of_inputs.indices(name) for name in names]),
            )
        return self._places[key]
