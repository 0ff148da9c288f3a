"""The verdict on a loop: whether it settles, how fast, and how wrong its gains may be."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from threadpoolctl import threadpool_limits

from d3lmpc.rehearsal.drivers import missing_edges, with_edges
from d3lmpc.rehearsal.model import Model, best_model, bootstrap_models
from d3lmpc.rehearsal.nonlinearity import Friction, Nonlinearity, worst_friction, worst_nonlinearity
from d3lmpc.rehearsal.settings import MODEL, VERDICT
from d3lmpc.rehearsal.simulator import Ending, LoopSimulator, Run
from d3lmpc.rehearsal.table import SignalTable
from d3lmpc_core.errors import DataError
from d3lmpc_core.identification.recording import Recording
from d3lmpc_core.identification.saved_data import absent_from
from d3lmpc_core.problem.group import Group
from d3lmpc_core.problem.network import Network
from d3lmpc_core.problem.parts import without
from d3lmpc_core.runtime.in_process import InProcessLoop


@dataclass
class Verdict:
    """`run` is the one that decides. `gains` are the least and the largest factor on the inputs'
    gains with which the loop still settles, of those tried, or None if none were."""

    run: Run
    gains: tuple[float, float] | None = None
    fault: str | None = None
    # Whether the fault calls for another log.
    of_the_data: bool = False
    # Whether other settings may cure it. If not, it names its own cure.
    tunable: bool = False
    advice: list[str] = field(default_factory=list)

    @property
    def settling_steps(self) -> int | None:
        if self.run.ending is not Ending.SETTLES:
            return None
        return int(np.flatnonzero(self.run.distance > VERDICT.settled).max(initial=-1)) + 1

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

        self._exact = max(map(self.model.error_share, network.names)) < MODEL.nearly_exact

    @cached_property
    def _bootstrap_models(self) -> list[Model]:
        with threadpool_limits(1):
            return [] if self._exact else bootstrap_models(self.model, MODEL.bootstrap_pairs)

    @cached_property
    def nonlinearity(self) -> Nonlinearity | None:
        with threadpool_limits(1):
            found = worst_nonlinearity(self.model)
        return found if found and found.share > MODEL.notable_nonlinearity else None

    def nonlinearity_fault(self) -> str | None:
        """Why no settings can serve, if the log is too far from linear."""
        found = self.nonlinearity
        is_gross = found and found.share > MODEL.gross_nonlinearity
        return _nonlinearity_text(found) if found and is_gross else None

    def failure(self, simulator: LoopSimulator) -> Verdict | None:
        """The verdict on a loop that fails without its limits. Against them it may lie still."""
        run = simulator.run(self.model)
        if fault := self.nonlinearity_fault():
            return Verdict(run, fault=fault, of_the_data=True)
        if run.ending.fails:
            return Verdict(run, fault=f"in rehearsal the loop {run.ending.value}", tunable=True)
        friction = self.friction
        if friction and (run := simulator.run(friction.sliding, VERDICT.least_margin)).ending.fails:
            fault = _friction_text(friction, f", and then the loop {run.ending.value}")
            return Verdict(run, fault=fault, of_the_data=True)
        return None

    def verdict(self, simulator: LoopSimulator, thorough: bool = True) -> Verdict:
        """Unless it is `thorough`, it leaves out bootstrap models and wrong gains."""
        if failure := self.failure(simulator):
            return failure
        verdict = self._with_limits(simulator)
        if self.nonlinearity is not None:
            verdict.advice.append(_nonlinearity_text(self.nonlinearity))
        if self.friction is not None and self.friction.gain > VERDICT.fair_margin:
            verdict.advice.append(_friction_text(self.friction))
        if verdict.fault is None and thorough:
            self._with_bootstrap_models(simulator, verdict)
        if verdict.fault is None and thorough:
            self._with_wrong_gains(simulator, verdict)
        return verdict

    def _with_limits(self, simulator: LoopSimulator) -> Verdict:
        verdict = Verdict(simulator.run(self.model, limits=True))
        if (ending := verdict.run.ending).fails:
            verdict = Verdict(simulator.run(self.model, limits=True, load=VERDICT.small_load))
            if verdict.run.ending.fails:
                verdict.fault = (
                    f"in rehearsal the loop {ending.value} against its limits; widen them, bring "
                    "the set-point nearer to the log, or lengthen controller.horizon"
                )
                return verdict
            verdict.advice.append(
                f"under a load about as large as the dither, the loop {ending.value} against its "
                "limits; widen them if such loads can come"
            )
        if verdict.run.ending is Ending.UNKNOWN:
            verdict.advice.append(
                f"the loop {verdict.run.ending.value}; widen limits that cannot be held, or lower "
                "controller.max_iterations"
            )
        elif verdict.run.ending is Ending.DRIFTS:
            verdict.advice.append(
                f"the loop {verdict.run.ending.value}, which may be the model's own error; "
                "a longer log with more dither would tell"
            )
        elif (signal := _pinned_input(simulator, verdict.run)) is not None:
            verdict.advice.append(
                f"the rehearsal ends with {signal} at a limit, so the set-point may be out of reach"
            )
        return verdict

    def _with_bootstrap_models(self, simulator: LoopSimulator, verdict: Verdict) -> None:
        """One of them may fail by chance, but not most. Chance also moves their slowest modes."""
        failed, passed = list[Run](), 0
        for model in self._bootstrap_models:
            run = simulator.run(model)
            slow = run.ending is Ending.RUNS_AWAY and len(run.states) > VERDICT.late_steps
            if run.ending.fails and not slow:
                failed.append(run)
            else:
                passed += 1
            if 2 * passed >= len(self._bootstrap_models):
                break
        if not failed:
            return
        text = f"about as well, the loop {failed[0].ending.value}"
        cure = "a longer log with more dither would tell"
        if 2 * len(failed) > len(self._bootstrap_models):
            verdict.run, verdict.tunable = failed[0], True
            verdict.fault = f"on most other models that fit the log {text}; {cure}"
        else:
            verdict.advice.append(f"on another model that fits the log {text}; {cure}")

    def _with_wrong_gains(self, simulator: LoopSimulator, verdict: Verdict) -> None:
        model = self.model
        verdict.gains = low, high = 1 / _margin(simulator, model, -1), _margin(simulator, model, 1)
        if verdict.margin >= VERDICT.fair_margin:
            return
        least, fair = VERDICT.least_margin, VERDICT.fair_margin
        failing = least if verdict.margin < least else fair
        gain = failing if high <= 1 / low else 1 / failing
        text = f"the loop fails if the inputs have {gain:.2f} times the effect that they seem to"
        if verdict.margin < VERDICT.least_margin and not self._exact:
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
        simulator = LoopSimulator(
            group, recordings, None if absent else learned, VERDICT.quick_iterations
        )
        rehearsal = Rehearsal(group.network, recordings, find_edges=False)
        fault = rehearsal.verdict(simulator, thorough=False).fault
    except DataError:
        # Whether the data can serve was for the run's own solver to say.
        return
    if fault is not None:
        logging.getLogger("d3lmpc").warning(f"{fault}; `d3lmpc check` tells more")


def _margin(simulator: LoopSimulator, model: Model, power: int) -> float:
    def bears(margin: float) -> bool:
        return not simulator.run(model, margin**power).ending.fails

    least, fair, wide = VERDICT.least_margin, VERDICT.fair_margin, VERDICT.wide_margin
    if bears(fair):
        return wide if bears(wide) else fair
    return least if bears(least) else 1.0


def _nonlinearity_text(found: Nonlinearity) -> str:
    degree = "far from" if found.share > MODEL.gross_nonlinearity else "not quite"
    return (
        f"{found.subsystem} is {degree} linear while {found.signal} spans {found.lowest:.3g} to "
        f"{found.highest:.3g}: nonlinear terms make up {found.share:.0%} of its change; record "
        "closer to the set-point, with less dither or more feedback"
    )


def _friction_text(friction: Friction, outcome: str = "") -> str:
    return (
        f"{friction.subsystem} has dry friction: while {friction.speed} is large, its inputs have "
        f"{friction.gain:.1f} times the effect that they have in the log as a whole{outcome}; "
        "record again with more dither, or compensate the friction"
    )


def _pinned_input(simulator: LoopSimulator, run: Run) -> str | None:
    group, last = simulator.group, run.inputs[-1]
    low, high = group.stacked("u_min"), group.stacked("u_max")
    signals = [signal for name in group.members for signal in group.network.input_signals(name)]
    near = 1e-6 * np.ptp(run.inputs, axis=0)
    pinned = np.flatnonzero(((last <= low + near) | (last >= high - near)) & (low < high))
    return signals[pinned[0]] if len(pinned) else None
