"""Checks the data, subsystem by subsystem, and then the loop."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from threadpoolctl import threadpool_limits

from d3lmpc.commands.check.data import fresh_recording, still_signals
from d3lmpc.commands.check.loop import judge_loop
from d3lmpc.commands.check.subsystem import Assessment, assess
from d3lmpc.offline import solvers
from d3lmpc.offline.locality import with_smallest_locality
from d3lmpc.progress import Progress
from d3lmpc.rehearsal.simulator import LoopSimulator
from d3lmpc.rehearsal.verdict import Rehearsal, Verdict
from d3lmpc.scenario.problem import Problem
from d3lmpc_core.errors import DataError, NotLocalizableError
from d3lmpc_core.identification.recording import Recording
from d3lmpc_core.problem.capabilities import GIVEN_THE_MODEL
from d3lmpc_core.problem.cost_roots import cost_roots


@dataclass
class Examination:
    """`loop` is None if a run would refuse the data. `warnings` came from reading the log."""

    recordings: Mapping[str, Recording] = field(default_factory=dict)
    subsystems: list[Assessment] = field(default_factory=list)
    rehearsal: Rehearsal | None = None
    loop: Verdict | None = None
    faults: list[str] = field(default_factory=list)
    unproven: list[str] = field(default_factory=list)
    advice: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @property
    def verdict(self) -> str:
        if self.unproven and not self.faults:
            return "unproven"
        if not self.faults:
            return "good enough to control with" + ", but it could be better" * bool(self.advice)
        if self.loop is None or self.loop.of_the_data:
            return "these data cannot serve"
        return "this loop cannot be trusted"


def examine(problem: Problem, progress: Progress, runs: Sequence[Path] = ()) -> Examination:
    examination = Examination()
    with _keeping_warnings(examination.warnings):
        recordings = problem.given_data() or fresh_recording(problem, progress)
    problem, examination.recordings = problem.as_recorded(recordings), recordings
    if not (faults := still_signals(problem, recordings)):
        with threadpool_limits(1):
            faults = _examine(problem, recordings, runs, progress, examination)

    # One locality serves the whole network, so one leak stands for all.
    leaks = [fault for fault in faults if isinstance(fault, NotLocalizableError) and not fault.cure]
    faults = [fault for fault in faults if fault not in leaks]
    if leaks:
        faults.append(
            with_smallest_locality(problem, leaks[0].subsystem, leaks[0].leak, recordings)
        )
    examination.faults += map(str, faults)
    if examination.loop is not None:
        examination.faults += filter(None, [examination.loop.fault])
        examination.unproven += examination.loop.unproven
        examination.advice += examination.loop.advice
    elif examination.rehearsal is not None:
        examination.faults += filter(None, [examination.rehearsal.nonlinearity_fault()])
    # Whether a history serves is for the rehearsal to say, by which `tune` chooses it.
    for own in examination.subsystems if examination.faults else ():
        own.advice += own.on_history
    examination.advice += [text for own in examination.subsystems for text in own.advice]
    for texts in (examination.faults, examination.unproven, examination.advice):
        texts[:] = map(problem.headings.added_to, texts)
    return examination


def _examine(
    problem: Problem,
    recordings: Mapping[str, Recording],
    runs: Sequence[Path],
    progress: Progress,
    examination: Examination,
) -> list[DataError]:
    """Fill it in, and return the faults of the data."""
    names, unmodelled = problem.network.names, list[DataError]()
    progress.show("checking", 0, len(names))
    try:
        examination.rehearsal = Rehearsal(problem, recordings, runs)
    except DataError as fault:
        unmodelled.append(fault)
    missing = examination.rehearsal.missing_edges if examination.rehearsal else []
    network, locality = problem.network, problem.settings.locality
    edges = {edge.driven: edge for edge in missing[::-1] if edge.is_needed(network, locality)}
    costs = cost_roots(problem.objectives)
    acting = {i: recordings[i].as_acting(problem.settings.dead_time(i)) for i in names}
    for name in names:
        progress.show("checking", len(examination.subsystems), len(names))
        examination.subsystems.append(assess(problem, name, acting, costs, edges.get(name)))
    faults = [own.fault for own in examination.subsystems if own.fault is not None]
    if faults or examination.rehearsal is None:
        return faults or unmodelled
    # The chosen solver may ask more of the data than the table shows.
    group, learned = problem.group(), None
    try:
        if problem.settings.solver not in GIVEN_THE_MODEL:
            learned = solvers.from_data(group, recordings, progress)
        simulator = LoopSimulator(group, recordings, learned)
    except DataError as fault:
        return [fault]
    examination.loop = judge_loop(problem, recordings, examination.rehearsal, simulator, progress)
    return []


@contextmanager
def _keeping_warnings(kept: list[str]) -> Iterator[None]:
    def keep(record: logging.LogRecord) -> bool:
        kept.extend([record.getMessage()] * (record.levelno >= logging.WARNING))
        return True

    logger = logging.getLogger("d3lmpc")
    logger.addFilter(keep)
    try:
        yield
    finally:
        logger.removeFilter(keep)
