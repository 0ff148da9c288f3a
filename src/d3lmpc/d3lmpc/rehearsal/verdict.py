"""The verdict on a loop: whether it settles, how fast, and how wrong its gains may be."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from threadpoolctl import threadpool_limits

from d3lmpc.rehearsal.drivers import missing_edges, with_edges
from d3lmpc.rehearsal.model import Model, best_model, rivals
from d3lmpc.rehearsal.nonlinearity import Bend, Friction, worst_bend, worst_friction
from d3lmpc.rehearsal.simulator import LATE_STEPS, Ending, Stage, Take
from d3lmpc.rehearsal.table import SignalTable
from d3lmpc_core.errors import DataError
from d3lmpc_core.identification.recording import Recording
from d3lmpc_core.identification.saved_data import absent_from
from d3lmpc_core.problem.group import Group
from d3lmpc_core.problem.network import Network
from d3lmpc_core.problem.parts import without
from d3lmpc_core.runtime.in_process import InProcessLoop

# The inputs' gains are multiplied and divided by these. Noisy data must bear the least.
LEAST_MARGIN, FAIR_MARGIN, WIDE_MARGIN = 1.15, 1.4, 2.0
# A loop has settled once it stays within this share of its largest excursion.
_SETTLED = 0.05
# A model whose one-step error is below this share of the change is as good as the plant.
_NEARLY_EXACT = 0.005
# The shares of a subsystem's change that nonlinear terms may make up: in silence, and at all.
_NOTABLE_BEND, _GROSS_BEND = 0.1, 0.25
_SMALL_LOAD = 0.05
_RIVAL_PAIRS = 2
_ITERATIONS_BEFORE_A_RUN = 8_000


@dataclass
class Verdict:
    """`take` is the run that decides. `gains` are the least and the largest factor on the inputs'
    gains with which the loop still settles, of those tried, or None if none were."""

    take: Take
    gains: tuple[float, float] | None = None
    fault: str | None = None
    # Whether the fault calls for another log.
    of_the_data: bool = False
    # Whether other settings may cure it. If not, it names its own cure.
    tunable: bool = False
    advice: list[str] = field(default_factory=list)

    @property
    def settling_steps(self) -> int | None:
        if self.take.ending is not Ending.SETTLES:
            return None
        return int(np.flatnonzero(self.take.distance > _SETTLED).max(initial=-1)) + 1

    @property
    def margin(self) -> float:
        return 1.0 if self.gains is None else min(1 / self.gains[0], self.gains[1])


class Rehearsal:
    """What one log says of its plant, by which any settings can be judged."""

    def __init__(
        self, network: Network, recordings: Mapping[str, Recording], find_edges: bool = True
    ) -> None:
        """The model has the `missing_edges` too, so that it shows what their lack does."""
        with threadpool_limits(1):
            table = SignalTable(network, recordings)
            self.missing_edges = missing_edges(table) if find_edges else []
            if self.missing_edges:
                table = SignalTable(with_edges(network, self.missing_edges), recordings)
            self.model = best_model(table)
            self.friction: Friction | None = worst_friction(self.model)

        self._exact = max(map(self.model.error_share, network.names)) < _NEARLY_EXACT

    @cached_property
    def _rivals(self) -> list[Model]:
        with threadpool_limits(1):
            return [] if self._exact else rivals(self.model, _RIVAL_PAIRS)

    @cached_property
    def bend(self) -> Bend | None:
        with threadpool_limits(1):
            bend = worst_bend(self.model)
        return bend if bend is not None and bend.share > _NOTABLE_BEND else None

    def bend_fault(self) -> str | None:
        """Why no settings can serve, if the log is too far from linear."""
        return _bend_text(self.bend) if self.bend and self.bend.share > _GROSS_BEND else None

    def failure(self, stage: Stage) -> Verdict | None:
        """The verdict on a loop that fails without its limits. Against them it may lie still."""
        take = stage.take(self.model)
        if fault := self.bend_fault():
            return Verdict(take, fault=fault, of_the_data=True)
        if take.ending.fails:
            return Verdict(take, fault=f"in rehearsal the loop {take.ending.value}", tunable=True)
        if self.friction and (take := stage.take(self.friction.sliding, LEAST_MARGIN)).ending.fails:
            fault = _friction_text(self.friction, f", and then the loop {take.ending.value}")
            return Verdict(take, fault=fault, of_the_data=True)
        return None

    def verdict(self, stage: Stage, thorough: bool = True) -> Verdict:
        """Unless it is `thorough`, it leaves out rival models and wrong gains."""
        if failure := self.failure(stage):
            return failure
        verdict = self._with_limits(stage)
        if self.bend is not None:
            verdict.advice.append(_bend_text(self.bend))
        if self.friction is not None and self.friction.gain > FAIR_MARGIN:
            verdict.advice.append(_friction_text(self.friction))
        if verdict.fault is None and thorough:
            self._with_rivals(stage, verdict)
        if verdict.fault is None and thorough:
            self._with_wrong_gains(stage, verdict)
        return verdict

    def _with_limits(self, stage: Stage) -> Verdict:
        verdict = Verdict(stage.take(self.model, limits=True))
        if (ending := verdict.take.ending).fails:
            verdict = Verdict(stage.take(self.model, limits=True, load=_SMALL_LOAD))
            if verdict.take.ending.fails:
                verdict.fault = (
                    f"in rehearsal the loop {ending.value} against its limits; widen them, bring "
                    "the set-point nearer to the log, or lengthen controller.horizon"
                )
                return verdict
            verdict.advice.append(
                f"under a load about as large as the dither, the loop {ending.value} against its "
                "limits; widen them if such loads can come"
            )
        if verdict.take.ending is Ending.UNKNOWN:
            verdict.advice.append(
                f"the loop {verdict.take.ending.value}; widen limits that cannot be held, or lower "
                "controller.max_iterations"
            )
        elif verdict.take.ending is Ending.DRIFTS:
            verdict.advice.append(
                f"the loop {verdict.take.ending.value}, which may be the model's own error; "
                "a longer log with more dither would tell"
            )
        elif (signal := _pinned_input(stage, verdict.take)) is not None:
            verdict.advice.append(
                f"the rehearsal ends with {signal} at a limit, so the set-point may be out of reach"
            )
        return verdict

    def _with_rivals(self, stage: Stage, verdict: Verdict) -> None:
        """One rival may fail by chance, but not most. Chance also moves their slowest modes."""
        failed, passed = list[Take](), 0
        for rival in self._rivals:
            take = stage.take(rival)
            slow = take.ending is Ending.RUNS_AWAY and len(take.states) > LATE_STEPS
            if take.ending.fails and not slow:
                failed.append(take)
            else:
                passed += 1
            if 2 * passed >= len(self._rivals):
                break
        if not failed:
            return
        text = f"about as well, the loop {failed[0].ending.value}"
        cure = "a longer log with more dither would tell"
        if 2 * len(failed) > len(self._rivals):
            verdict.take, verdict.tunable = failed[0], True
            verdict.fault = f"on most other models that fit the log {text}; {cure}"
        else:
            verdict.advice.append(f"on another model that fits the log {text}; {cure}")

    def _with_wrong_gains(self, stage: Stage, verdict: Verdict) -> None:
        model = self.model
        verdict.gains = low, high = 1 / _margin(stage, model, -1), _margin(stage, model, 1)
        if verdict.margin >= FAIR_MARGIN:
            return
        failing = LEAST_MARGIN if verdict.margin < LEAST_MARGIN else FAIR_MARGIN
        gain = failing if high <= 1 / low else 1 / failing
        text = f"the loop fails if the inputs have {gain:.2f} times the effect that they seem to"
        if verdict.margin < LEAST_MARGIN and not self._exact:
            verdict.fault, verdict.tunable = text, True
        else:
            verdict.advice.append(f"{text}; `d3lmpc tune` looks for settings with more margin")


def warn_if_rehearsal_fails(learned: InProcessLoop) -> None:
    """For a run: the quick part of `check`."""
    group, recordings = learned.controller.group, learned.controller.recordings
    assert recordings is not None
    if absent := absent_from(recordings, group.settings.optional):
        present = {name: own for name, own in group.objectives.items() if name not in absent}
        group = Group(without(group.network, absent), present, group.settings)
    try:
        stage = Stage(group, recordings, None if absent else learned, _ITERATIONS_BEFORE_A_RUN)
        rehearsal = Rehearsal(group.network, recordings, find_edges=False)
        fault = rehearsal.verdict(stage, thorough=False).fault
    except DataError:
        # Whether the data can serve was for the run's own solver to say.
        return
    if fault is not None:
        logging.getLogger("d3lmpc").warning(f"{fault}; `d3lmpc check` tells more")


def _margin(stage: Stage, model: Model, power: int) -> float:
    def settles(margin: float) -> bool:
        return not stage.take(model, margin**power).ending.fails

    if settles(FAIR_MARGIN):
        return WIDE_MARGIN if settles(WIDE_MARGIN) else FAIR_MARGIN
    return LEAST_MARGIN if settles(LEAST_MARGIN) else 1.0


def _bend_text(bend: Bend) -> str:
    return (
        f"{bend.subsystem} is {'far from' if bend.share > _GROSS_BEND else 'not quite'} linear "
        f"while {bend.signal} spans {bend.lowest:.3g} to {bend.highest:.3g}: nonlinear terms make "
        f"up {bend.share:.0%} of its change; record closer to the set-point, with less dither or "
        "more feedback"
    )


def _friction_text(friction: Friction, outcome: str = "") -> str:
    return (
        f"{friction.subsystem} has dry friction: while {friction.speed} is large, its inputs have "
        f"{friction.gain:.1f} times the effect that they have in the log as a whole{outcome}; "
        "record again with more dither, or compensate the friction"
    )


def _pinned_input(stage: Stage, take: Take) -> str | None:
    group, last = stage.group, take.inputs[-1]
    low, high = group.stacked("u_min"), group.stacked("u_max")
    signals = [signal for name in group.members for signal in group.network.input_signals(name)]
    near = 1e-6 * np.ptp(take.inputs, axis=0)
    pinned = np.flatnonzero(((last <= low + near) | (last >= high - near)) & (low < high))
    return signals[pinned[0]] if len(pinned) else None
