"""A scenario's controllers, and their closed loop with its simulated plant."""

import logging
import math
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

from d3lmpc.offline import solvers
from d3lmpc.offline.locality import with_smallest_locality
from d3lmpc.offline.recorder import record
from d3lmpc.offline.torque_loop import TorqueLoop
from d3lmpc.progress import Progress
from d3lmpc.results.summary import learning_summary
from d3lmpc.results.tables import StepRecord
from d3lmpc.scenario.follower import FileFollower
from d3lmpc.scenario.problem import Problem
from d3lmpc_core.errors import NotLocalizableError
from d3lmpc_core.identification.dataset import DatasetFiles
from d3lmpc_core.identification.recording import Recording
from d3lmpc_core.problem.capabilities import GIVEN_THE_MODEL
from d3lmpc_core.problem.group import Group

# Is given a recording before it is learned from, and perhaps refused.
OnRecorded = Callable[[dict[str, Recording]], None]


@dataclass(frozen=True, eq=False)
class Learned:
    stepper: solvers.Stepper
    # The signals, if they had to be recorded first, and the summary's entries on learning.
    recorded: dict[str, Recording] | None = None
    summary: dict[str, Any] = field(default_factory=dict)


def learn(
    problem: Problem,
    group: Group,
    files: DatasetFiles,
    progress: Progress | None = None,
    on_recorded: OnRecorded | None = None,
) -> Learned:
    """The controllers of `group`, the whole network, from given data or a simulated recording."""
    recordings = recorded = None
    try:
        if problem.settings.solver in GIVEN_THE_MODEL:
            return Learned(solvers.from_model(group, problem.simulator(record=False).plant))
        if (recordings := problem.given_data()) is None:
            recordings = recorded = record(problem, progress)
            if on_recorded is not None:
                on_recorded(recorded)
        loop = solvers.from_data(group, recordings, progress, files)
    except NotLocalizableError as error:
        if error.cure:
            raise
        raise with_smallest_locality(problem, error.subsystem, error.leak, recordings) from None
    if problem.dynamics is not None:
        loop = TorqueLoop(loop.controller, problem.dynamics)
    return Learned(loop, recorded, learning_summary([loop.figures]))


def followers_of(problem: Problem, group: Group) -> list[FileFollower]:
    """For the whole network in one process."""
    return [FileFollower(source, group, _warn) for source in problem.sources(over_ros=False)]


def _warn(text: str) -> None:
    logging.getLogger("d3lmpc").warning(text)


class Simulation:
    """Building one records and learns. Iterating over it runs the closed loop."""

    def __init__(
        self,
        problem: Problem,
        progress: Progress | None = None,
        on_recorded: OnRecorded | None = None,
    ) -> None:
        self._problem, self.group = problem, problem.group_for_run()
        self._followers = followers_of(problem, self.group)
        self.simulator = problem.simulator(record=False)
        # A simulation says nothing of the real plant, so it adds nothing to the saved data.
        self.files = DatasetFiles(self.group, problem.scenario.data.saved, None)
        self.learned = learn(problem, self.group, self.files, progress, on_recorded)
        self.stepper = self.learned.stepper

    def __iter__(self) -> Iterator[StepRecord]:
        simulator, delayed = self.simulator, self._problem.settings.delay
        committed = self.group.first_inputs()
        if delayed and isinstance(self.stepper, TorqueLoop):
            committed = self.stepper.first_torques(simulator.measured)
        for step in range(self._problem.scenario.steps):
            for follower in self._followers:
                follower.update(step)
            x, started = simulator.x, time.perf_counter()
            commands = self.stepper.step(simulator.measured)
            seconds = time.perf_counter() - started
            u, committed = committed if delayed else commands.u, commands.u
            simulator.advance(u)
            iterations = int(commands.iterations.max())
            # This plant waits for every command, so in real time it cannot tell what would be late.
            on_time = math.nan if delayed else len(commands.status)
            yield StepRecord(
                step,
                x,
                u,
                commands.status,
                iterations,
                seconds,
                on_time,
                commands.findings,
                commands.margins,
            )
