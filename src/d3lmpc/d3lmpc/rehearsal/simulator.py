"""Closes the real controller's loop around a model, and says whether it comes to rest."""

import logging
import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from enum import Enum
from typing import Any

import numpy as np

from d3lmpc.offline import solvers
from d3lmpc.rehearsal.model import Model
from d3lmpc.rehearsal.playback import Playback
from d3lmpc.rehearsal.settings import VERDICT
from d3lmpc.rehearsal.table import SignalTable
from d3lmpc_core.identification.recording import Recording
from d3lmpc_core.numerics.arrays import Floats, Ints, stack
from d3lmpc_core.problem.entries import Entry
from d3lmpc_core.problem.group import Group
from d3lmpc_core.problem.objective import Objective
from d3lmpc_core.runtime.controller import Controller
from d3lmpc_core.runtime.in_process import InProcessLoop
from d3lmpc_core.solvers.fast.iteration import FastSolver


class Ending(Enum):
    SETTLES = "settles"
    CREEPS = "settles slowly"
    UNKNOWN = "takes too many iterations to be followed to its end"
    DRIFTS = "comes near to rest, but drifts on"
    SWINGS = "swings on and on"
    RUNS_AWAY = "runs away"

    @property
    def fails(self) -> bool:
        return self in (Ending.SWINGS, Ending.RUNS_AWAY)


@dataclass(frozen=True, eq=False)
class Run:
    """One run of the loop, with a row per step and in the units of the log."""

    measured: Floats
    states: Floats
    inputs: Floats
    iterations: Ints
    # The farthest that any signal is from where it ends, as a share of the most that it ever is.
    distance: Floats
    ending: Ending


class LoopSimulator:
    """Each run has a fresh controller, which shares only what was learned."""

    def __init__(
        self,
        group: Group,
        recordings: Mapping[str, Recording],
        learned: InProcessLoop | None = None,
    ) -> None:
        """`learned` saves learning again, and is left as it is. `fast` stands in for any solver."""
        if group.settings.solver != "fast":
            group = Group(group.network, group.objectives, replace(group.settings, solver="fast"))
            learned = None
        with _silence():
            planner = (learned or solvers.from_data(group, recordings)).controller.planner
        assert planner is not None
        self._recordings, self._learned = recordings, planner.model
        assert isinstance(planner.solver, FastSolver)
        self.solver = planner.solver
        held = {name: _held(group.objectives[name]) for name in group.members}
        free = {name: _unlimited(objective) for name, objective in held.items()}
        settings = replace(group.settings, relearns=False, optional=())
        self.group, self._unlimited = (Group(group.network, own, settings) for own in (held, free))
        playing = {name: _with_first_setpoint(group.objectives[name]) for name in group.members}
        self.playing = Group(group.network, playing, settings)
        self._costly = self.group.costly_states()

    def run(self, model: Model, gain: float = 1.0, limits: bool = False, load: float = 1.0) -> Run:
        """From the log's mean to the set-point, under a load on every input, until it is judged.

        `gain` multiplies the effect of the inputs, and `load` the load.
        """
        # Where no state has a cost, only its limits close the loop.
        group = self.group if limits or not self._costly.any() else self._unlimited
        trajectory = self._steps(model, self._fresh_loop(group), gain, load, None)
        return self._follow(model.table, trajectory, VERDICT.looks, VERDICT.iterations)

    def noisy_run(
        self, model: Model, playback: Playback, gain: float = 1.0, idle: bool = False
    ) -> Run:
        """With the limits and the schedule, and a step for each row of the `playback`.

        If it is `idle` there is no controller, and the inputs rest. It is never given up, since
        costs compare only over the same steps.
        """
        loop = None if idle else self._fresh_loop(self.playing)
        trajectory = self._steps(model, loop, gain, 1.0, playback)
        return self._follow(model.table, trajectory, (len(playback.errors),), math.inf)

    def _fresh_loop(self, group: Group) -> InProcessLoop:
        controller = Controller(group, self._recordings)
        controller.use(self._learned._replace(solver=self.solver.afresh(group)))
        return InProcessLoop(controller)

    def _steps(
        self,
        model: Model,
        loop: InProcessLoop | None,
        gain: float,
        scale: float,
        playback: Playback | None,
    ) -> Iterator[tuple[Floats, Ints]]:
        """Each step's row of the table, before the error and the load, and its iterations."""
        table, group, settings = model.table, self.group, self.group.settings
        states, inputs = table.all_states, table.all_inputs
        row, past = np.zeros(len(table.mean)), np.zeros((model.order, len(table.mean)))
        committed, load = group.first_inputs(), scale * self._load(table)
        late = np.array([table.dead_times.get(i, 0) for i in group.members])[group.of_inputs.owner]
        # The newest comes first.
        sent, each = np.zeros((late.max(initial=0) + 1, len(inputs))), np.arange(len(inputs))
        u, iterations = committed, np.zeros(len(group.members), dtype=np.int64)
        if settings.offset_free:
            u = table.mean[inputs].clip(group.stacked("u_min"), group.stacked("u_max"))
        disturbances = table.all_measured[group.disturbances_in_measured]
        for step in range(VERDICT.looks[-1]):
            if playback is not None:
                row[disturbances] = playback.disturbances[step]
            shown = row.copy()
            if playback is not None:
                row[states] += playback.errors[step]
            if loop is not None:
                commands = loop.step((table.mean + table.std * row)[table.all_measured])
                u, committed = committed if settings.delay else commands.u, commands.u
                iterations = commands.iterations
            shown[inputs] = (u - table.mean[inputs]) / table.std[inputs]
            yield shown, iterations
            sent[1:], sent[0] = sent[:-1].copy(), shown[inputs]
            loaded = settings.offset_free or step < VERDICT.pulse_steps
            row[inputs] = gain * sent[late, each] - load * loaded
            past[1:], past[0] = past[:-1].copy(), row
            row[states] = model.next_states(past)

    def _load(self, table: SignalTable) -> Floats:
        """Unequal and of both signs, to stir every mode, and well within the inputs' reach."""
        random, inputs = np.random.default_rng(0), table.all_inputs
        load = random.uniform(*VERDICT.loads, len(inputs)) * np.resize([1, 1, -1], len(inputs))
        mean, group = table.mean[inputs], self.group
        room = np.minimum(group.stacked("u_max") - mean, mean - group.stacked("u_min"))
        return np.asarray(load * (room / table.std[inputs] / 2).clip(0.01, 1.0))

    def _follow(
        self,
        table: SignalTable,
        trajectory: Iterator[tuple[Floats, Ints]],
        looks: tuple[int, ...],
        most_iterations: float,
    ) -> Run:
        rows, iterations, spent, ending = [], [], 0, None
        # Nothing can be told before the inputs have had time to act and to answer.
        first = min(VERDICT.dead_times * max(table.dead_times.values(), default=0), looks[-1])
        looks = tuple(look for look in looks if look >= first)
        with _silence():
            while ending is None:
                row, counts = next(trajectory)
                rows.append(row)
                iterations.append(counts)
                spent += int(counts.max())
                given_up, last = spent > most_iterations, len(rows) == looks[-1]
                if not np.abs(row).max() < 1e30:
                    ending = Ending.RUNS_AWAY
                elif given_up or len(rows) in looks:
                    so_far = np.array(rows)
                    late = len(rows) >= VERDICT.late_steps and self._near_setpoint(table, so_far)
                    ending = _judge(self._watched(table, so_far), last or given_up, late)
                if ending is Ending.SWINGS and len(rows) < VERDICT.looks[3]:
                    ending = Ending.UNKNOWN
            watched = self._watched(table, np.array(rows))
            distance = np.abs(watched - watched[-1]).max(axis=1)
            values = table.mean + table.std * np.array(rows)
            return Run(
                measured=values[:, table.all_measured],
                states=values[:, table.all_states],
                inputs=values[:, table.all_inputs],
                iterations=np.array(iterations),
                distance=distance / (distance.max() or 1.0),
                ending=ending,
            )

    def _near_setpoint(self, table: SignalTable, rows: Floats) -> bool:
        costly = table.all_states[self._costly]
        target = self.group.stacked("setpoint")[self._costly] - table.mean[costly]
        errors = np.abs(rows[:, costly] - target / table.std[costly]).max(axis=1, initial=0.0)
        early, late = errors[: len(rows) // 4], errors[-len(rows) // 4 :]
        return bool(late.max() < VERDICT.small * early.max())

    def _watched(self, table: SignalTable, rows: Floats) -> Floats:
        """States with a cost must come to rest. Of the other signals only the rates must: an angle
        may drift, and so may inputs that undo each other."""
        free = rows[:, np.concatenate([table.all_states[~self._costly], table.all_inputs])]
        costly = rows[:, table.all_states[self._costly]]
        return np.hstack([costly, np.diff(free, axis=0, prepend=free[:1])])


def _judge(signals: Floats, last: bool, late_and_near: bool) -> Ending | None:
    """By how far the signals move in each quarter of the run. None if it is too early to say."""
    if len(signals) < 8:
        return Ending.UNKNOWN
    moves = [float(np.ptp(part, axis=0).max()) for part in np.array_split(signals, 4)]
    first, second, third, fourth = moves
    if fourth > VERDICT.runaway * first:
        return Ending.RUNS_AWAY
    # Small movement that still grows may be the start of a runaway.
    rest = VERDICT.rest * max(moves)
    if fourth <= rest and (last or fourth <= max(third, VERDICT.rest * rest)):
        return Ending.SETTLES
    harmless = late_and_near and fourth < VERDICT.small * first
    if not (last or harmless):
        return None
    if fourth < VERDICT.fading * second:
        return Ending.CREEPS
    if harmless:
        return Ending.DRIFTS
    return Ending.RUNS_AWAY if fourth > 2 * second else Ending.SWINGS


def _with_first_setpoint(objective: Objective) -> Objective:
    first = _first(objective, "setpoint")
    rest = {entry: rows for entry, rows in objective.schedule.items() if entry.field != "setpoint"}
    return replace(objective, setpoint=first, schedule=rest)


def _held(objective: Objective) -> Objective:
    """A loop cannot come to rest while its schedule or its margins move, so they are held."""
    fields = {entry.field for entry in objective.schedule} - {"forecast"}
    first: dict[str, Any] = {field: _first(objective, field) for field in fields}
    return replace(objective, **first, schedule={}, x_risk=np.full_like(objective.x_risk, np.inf))


def _first(objective: Objective, field: str) -> Floats:
    count = len(getattr(objective, field))
    return stack(objective.in_force(Entry(field, k), np.zeros(1)) for k in range(count))


def _unlimited(objective: Objective) -> Objective:
    changes: dict[str, Any] = {"x_price": 0 * objective.x_price, "u_price": 0 * objective.u_price}
    for key in ("x_min", "u_min", "x_max", "u_max", "du_max"):
        changes[key] = np.full_like(getattr(objective, key), -np.inf if "min" in key else np.inf)
    for key in ("x_polytope", "u_polytope"):
        changes[key] = getattr(objective, key).copy()
        changes[key][:, -1] = np.inf
    return replace(objective, **changes)


@contextmanager
def _silence() -> Iterator[None]:
    """What the controllers warn of here has not happened to the user's plant."""
    logger = logging.getLogger("d3lmpc")
    was, logger.disabled = logger.disabled, True
    try:
        with np.errstate(all="ignore"):
            yield
    finally:
        logger.disabled = was
