"""Runs a scenario in one process, with no ROS."""

import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from d3lmpc.offline import solvers
from d3lmpc.offline.locality import with_smallest_locality
from d3lmpc.offline.recorder import record
from d3lmpc.progress import Progress
from d3lmpc.results.folder import claim_folder
from d3lmpc.results.summary import conclude, findings_summary
from d3lmpc.results.tables import RunTables, StepRecord, write_log
from d3lmpc.scenario.problem import Problem
from d3lmpc_core.data.recording import Recording
from d3lmpc_core.errors import NotLocalizableError, RunError


class Simulation:
    """Building one records and learns. Iterating over it runs the closed loop."""

    def __init__(self, problem: Problem, progress: Progress | None = None) -> None:
        self._problem, self.group = problem, problem.group()
        self.simulator = problem.simulator(record=False)
        self.recorded: dict[str, Recording] | None = None
        self.findings: dict[str, Any] = {}
        self.stepper: solvers.Stepper
        recordings = None
        try:
            if problem.settings.solver in solvers.GIVEN_THE_MODEL:
                self.stepper = solvers.from_model(self.group, self.simulator.plant)
                return
            if (recordings := problem.given_data()) is None:
                recordings = self.recorded = record(problem, progress)
            self.stepper = loop = solvers.from_data(self.group, recordings, progress)
        except NotLocalizableError as error:
            if error.cure:
                raise
            raise with_smallest_locality(problem, error.subsystem, error.leak, recordings) from None
        self.findings = findings_summary([loop.findings])

    def __iter__(self) -> Iterator[StepRecord]:
        simulator, delayed = self.simulator, self._problem.settings.delay
        committed = self.group.stacked("u_safe")
        for step in range(self._problem.scenario.steps):
            x, started = simulator.x, time.perf_counter()
            commands = self.stepper.step(simulator.measured)
            seconds = time.perf_counter() - started
            u, committed = committed if delayed else commands.u, commands.u
            simulator.advance(u)
            iterations = int(commands.iterations.max())
            yield StepRecord(step, x, u, commands.status, iterations, seconds, len(commands.status))


def simulate(problem: Problem, name: str, out: Path | None, overwrite: bool) -> int:
    """Write a run's folder, print its summary, and return the exit status."""
    progress, status, error = Progress(), "completed", ""
    claim_folder(name, out, overwrite, problem.scenario, only_check=True)
    try:
        simulation = Simulation(problem, progress)
    finally:
        progress.close()
    folder = claim_folder(name, out, overwrite, problem.scenario)
    if simulation.recorded is not None:
        write_log(folder, simulation.group, simulation.recorded)
    tables, final_state = RunTables(folder, simulation.group), simulation.simulator.x
    try:
        for step in simulation:
            tables.add(step)
            final_state = simulation.simulator.x
            progress.show("controlling", step.step + 1, problem.scenario.steps)
    except KeyboardInterrupt:
        status = "interrupted"
    except RunError as failure:
        status, error = "failed", str(failure)
    progress.close()
    tables.close(final_state)
    return conclude(folder, simulation.group, status, error, simulation.findings)
