"""The verdict on a loop: whether it settles, how fast, and how wrong its gains may be."""

import logging
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from d3lmpc.rehearsal.armature import missing_armature
from d3lmpc.rehearsal.cost import cost_per_step, keeps_limits, priced_score, worst_risk
from d3lmpc.rehearsal.evidence import EarlierRun, model_with
from d3lmpc.rehearsal.excitation import Saturation, lost_under_feedback, worst_saturation
from d3lmpc.rehearsal.missing_edges import missing_edges, with_edges
from d3lmpc.rehearsal.model import Model, best_model, bootstrap_models, described_model
from d3lmpc.rehearsal.nonlinearity import Friction, Nonlinearity, worst_friction, worst_nonlinearity
from d3lmpc.rehearsal.playback import Playback
from d3lmpc.rehearsal.settings import MODEL, SEARCH, VERDICT
from d3lmpc.rehearsal.simulator import Ending, LoopSimulator, Run
from d3lmpc.rehearsal.table import SignalTable
from d3lmpc.rehearsal.task import beyond_the_log, states_to_visit, unreached_setpoint
from d3lmpc.scenario.problem import Problem
from d3lmpc_core.errors import DataError
from d3lmpc_core.identification.dead_time import dead_time_in
from d3lmpc_core.identification.recording import Recording
from d3lmpc_core.identification.settings import IDENTIFICATION
from d3lmpc_core.problem.group import Group
from d3lmpc_core.runtime.in_process import InProcessLoop

_LESS_DITHER = "record with less dither, or under a gentler feedback"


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
    # What the log cannot vouch for.
    unproven: list[str] = field(default_factory=list)
    # For each step of a noisy run on the best model: of the loop, and of doing nothing.
    cost: float = math.nan
    idle_cost: float = math.nan
    # The run that gave `cost`.
    noisy_run: Run | None = None

    @property
    def iterations(self) -> tuple[float, int]:
        """The median and the worst of a step, in the harder run: only one plays the schedule."""
        counts = [run.iterations.max(axis=1) for run in (self.run, self.noisy_run) if run]
        return float(max(map(np.median, counts))), int(max(map(np.max, counts)))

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
        self,
        problem: Problem,
        recordings: Mapping[str, Recording],
        runs: Sequence[Path] = (),
        find_edges: bool = True,
    ) -> None:
        """The model has the `missing_edges` and `dead_times` too, to show what their lack does.

        `runs` are folders of earlier runs, beside those that `data.file` lists.
        """
        network, folders = problem.network, dict.fromkeys([*problem.scenario.data.runs, *runs])
        self.runs = [run for folder in folders if (run := EarlierRun.read(folder, problem))]
        with threadpool_limits(1):
            late = {name: dead_time_in(network, name, recordings) for name in network.names}
            self.dead_times = {name: steps for name, steps in late.items() if steps}
            table = SignalTable(network, recordings, self.dead_times)
            self.missing_edges = missing_edges(table) if find_edges else []
            if self.missing_edges:
                network = with_edges(network, self.missing_edges)
                table = SignalTable(network, recordings, self.dead_times)
            self.model = best_model(table)
            self.friction: Friction | None = worst_friction(self.model)
            self._models_with_runs = [model_with(self.model, run) for run in self.runs]

        self._error = max(map(self.model.error_share, network.names))
        self._exact, self._visits = self._error < MODEL.nearly_exact, states_to_visit(problem)
        self._armature = problem.dynamics and missing_armature(problem.dynamics, recordings)
        # Under a small dither, friction hides how readily the joints move once they slide.
        is_described = problem.dynamics is not None and not self._armature
        self._described = described_model(table, problem.settings.period) if is_described else None
        longest = max(self.dead_times.values(), default=0)
        self._idle: Run | None = None
        self.has_setpoints = bool((group := problem.group()).costly_states().any())
        self.has_only_limits = not (self.has_setpoints or group.is_priced)
        # Costs within this factor differ by less than the rehearsal can tell.
        self.equal_cost = SEARCH.equal_cost_of_limits if self.has_only_limits else SEARCH.equal_cost
        self._noise = Playback.of(
            self.model, group, VERDICT.cost_steps + VERDICT.dead_times * longest
        )

    @cached_property
    def _bootstrap_models(self) -> list[Model]:
        with threadpool_limits(1):
            return [] if self._exact else bootstrap_models(self.model, MODEL.bootstrap_pairs)

    @cached_property
    def nonlinearity(self) -> Nonlinearity | None:
        with threadpool_limits(1):
            found = worst_nonlinearity(self.model)
        return found if found and found.share > MODEL.notable_nonlinearity else None

    @cached_property
    def saturation(self) -> Saturation | None:
        with threadpool_limits(1):
            return worst_saturation(self.model, self.model.structures)

    @cached_property
    def doubts(self) -> list[str]:
        """What the log leaves unproven, whatever the settings."""
        saturated = [f"{self.saturation}; {_LESS_DITHER}"] if self.saturation else []
        heavier = [
            "a joint is far heavier in the log than in robot.description, and may not follow; if "
            f"that is its motor's inertia, set robot.armature to {self._armature}"
        ] * bool(self._armature)
        with threadpool_limits(1):
            return heavier + saturated + lost_under_feedback(self.model)

    def nonlinearity_fault(self) -> str | None:
        """Why no settings can serve, if the log is too far from linear."""
        found = self.nonlinearity
        is_gross = found and found.share > MODEL.gross_nonlinearity
        return _nonlinearity_text(found) if found and is_gross else None

    def noisy_runs(self, simulator: LoopSimulator) -> Iterator[Run]:
        """With the same noise on each model that the log allows, of which the best comes first."""
        yield simulator.noisy_run(self.model, self._noise)
        for gain in (VERDICT.fair_margin, 1 / VERDICT.fair_margin):
            yield simulator.noisy_run(self.model, self._noise, gain)
        for model in self._models_with_runs + self._bootstrap_models:
            yield simulator.noisy_run(model, self._noise)

    def score(self, simulator: LoopSimulator, run: Run) -> float:
        """What a search makes least: the cost of one of the `noisy_runs`, as a positive number."""
        group = simulator.playing
        cost = cost_per_step(group, run)
        if group.is_priced:
            self._idle = self._idle or simulator.noisy_run(self.model, self._noise, idle=True)
            cost = priced_score(group, self.model.table, cost, self._idle)
        # Not to keep a limit is always cheaper.
        risk = worst_risk(group, run)
        return cost * (1 + risk.factor) if risk else cost

    def failure(self, simulator: LoopSimulator) -> Verdict | None:
        """The verdict on a loop that fails without its limits. Against them it may lie still."""
        run = simulator.run(self.model)
        if fault := self.nonlinearity_fault():
            return Verdict(run, fault=fault, of_the_data=True)
        if run.ending.fails:
            return Verdict(
                run, fault=f"on the fitted model the loop {run.ending.value}", tunable=True
            )
        friction = self.friction
        if friction and (run := simulator.run(friction.sliding, VERDICT.least_margin)).ending.fails:
            fault = _friction_text(friction, f", and then the loop {run.ending.value}")
            return Verdict(run, fault=fault, of_the_data=True)
        ideal = self._described
        if ideal and (run := simulator.run(ideal, VERDICT.least_margin)).ending.fails:
            fault = (
                f"on the arm as it is described, the loop {run.ending.value}; if friction held "
                "joints still in the log, record with more dither, and else raise cost.r"
            )
            return Verdict(run, fault=fault, tunable=True)
        for earlier, model in zip(self.runs, self._models_with_runs, strict=True):
            if (run := simulator.run(model)).ending.fails:
                fault = f"on a model that also fits {earlier.folder}, the loop {run.ending.value}"
                return Verdict(run, fault=fault, tunable=True)
        return None

    def verdict(self, simulator: LoopSimulator) -> Verdict:
        """Each test is made only if those before it have found no fault."""
        if failure := self.failure(simulator):
            failure.unproven += self.doubts
            return failure
        verdict = self._with_limits(simulator)
        if self.nonlinearity is not None:
            verdict.advice.append(_nonlinearity_text(self.nonlinearity))
        friction = self.friction
        if friction and friction.gain > VERDICT.fair_margin and not friction.saturation:
            verdict.advice.append(_friction_text(friction))
        verdict.unproven += self.doubts + [own.text for own in simulator.solver.held_inputs]
        verdict.unproven += [
            doubt_text(name, doubt)
            for name, doubt in simulator.solver.doubts.items()
            if doubt > VERDICT.doubt
        ]
        verdict.unproven += [
            f"in {run.folder} this very loop had a finding at step {run.trouble.step}: "
            + run.trouble.text.partition(";")[0]
            for run in self.runs
            if run.trouble and run.same_loop
        ]
        for test in (
            self._on_the_task,
            self._against_doing_nothing,
            self._with_bootstrap_models,
            self._with_wrong_gains,
        ):
            if verdict.fault is None:
                test(simulator, verdict)
        return verdict

    def _with_limits(self, simulator: LoopSimulator) -> Verdict:
        verdict = Verdict(simulator.run(self.model, limits=True))
        if (ending := verdict.run.ending).fails:
            verdict = Verdict(simulator.run(self.model, limits=True, load=VERDICT.small_load))
            if verdict.run.ending.fails:
                verdict.fault = (
                    f"on the fitted model the loop {ending.value} against its limits; widen them, "
                    "bring the set-point nearer to the log, or lengthen controller.horizon"
                )
                return verdict
            verdict.advice.append(
                f"under a load about as large as the dither, the loop {ending.value} against its "
                "limits; widen them if such loads can come"
            )
        if verdict.run.ending is Ending.UNKNOWN:
            verdict.unproven.append(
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
                f"under a load about as large as the dither, the loop ends with {signal} at a limit"
            )
        return verdict

    def _on_the_task(self, simulator: LoopSimulator, verdict: Verdict) -> None:
        run = simulator.run(self.model, limits=True, load=0.0)
        verdict.fault = unreached_setpoint(simulator, self.model, run)
        # Only a linear plant gives a log without any error.
        if self._error > IDENTIFICATION.clean:
            verdict.unproven += beyond_the_log(self.model.table, run, self._visits)

    def _against_doing_nothing(self, simulator: LoopSimulator, verdict: Verdict) -> None:
        group = simulator.playing
        run, idle = (simulator.noisy_run(self.model, self._noise, idle=it) for it in (False, True))
        verdict.cost, verdict.idle_cost = cost_per_step(group, run), cost_per_step(group, idle)
        verdict.noisy_run = run
        # With prices, a cost may be negative.
        bound = verdict.idle_cost + (VERDICT.worse - 1) * abs(verdict.idle_cost)
        if verdict.cost > bound and keeps_limits(group, idle):
            verdict.fault = "on the fitted model the loop is worse than doing nothing"
            verdict.tunable = True
        elif (risk := worst_risk(group, run)) and risk.factor > 1:
            verdict.tunable = True
            verdict.fault = (
                f"on the fitted model {risk.signal} is beyond its limit in {risk.share:.0%} "
                f"of the steps, where limits.x_risk allows {100 * risk.asked:.3g}%"
            ) + _without_forecast(group, risk.signal.partition(".")[0])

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
            verdict.unproven.append(f"on another model that fits the log {text}; {cure}")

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


def warn_of_verdict(problem: Problem, learned: InProcessLoop) -> None:
    """For a run on given data: what `check` says of the loop, short of its advice."""
    recordings = learned.controller.recordings
    assert recordings is not None
    present = problem.as_recorded(recordings)
    whole = len(present.network.names) == len(problem.network.names)
    try:
        with threadpool_limits(1):
            simulator = LoopSimulator(present.group(), recordings, learned if whole else None)
            verdict = Rehearsal(present, recordings).verdict(simulator)
    except DataError:
        # Whether the data can serve was for the run's own solver to say.
        return
    if text := verdict.fault or next((f"unproven: {own}" for own in verdict.unproven), None):
        text = problem.headings.added_to(text)
        logging.getLogger("d3lmpc").warning(f"{text}; `d3lmpc check` tells more")


def _margin(simulator: LoopSimulator, model: Model, power: int) -> float:
    def bears(margin: float) -> bool:
        return not simulator.run(model, margin**power).ending.fails

    least, fair, wide = VERDICT.least_margin, VERDICT.fair_margin, VERDICT.wide_margin
    if bears(fair):
        return wide if bears(wide) else fair
    return least if bears(least) else 1.0


def doubt_text(name: str, doubt: float) -> str:
    return (
        f"{name} knows the effect of an input only to {doubt:.0%}; "
        "record more samples, with more dither"
    )


def _nonlinearity_text(found: Nonlinearity) -> str:
    degree = "far from" if found.share > MODEL.gross_nonlinearity else "not quite"
    return (
        f"{found.subsystem} is {degree} linear while {found.signal} spans {found.lowest:.3g} to "
        f"{found.highest:.3g}: nonlinear terms make up {found.share:.0%} of its change; record "
        "closer to the set-point, with less dither or more feedback"
    )


def _friction_text(friction: Friction, outcome: str = "") -> str:
    if friction.saturation:
        return f"{friction.saturation}{outcome}; {_LESS_DITHER}"
    return (
        f"{friction.subsystem} has dry friction: while {friction.speed} is large, its inputs have "
        f"{friction.gain:.1f} times the effect that they have in the log as a whole{outcome}; "
        "record again with more dither, or compensate the friction"
    )


def _without_forecast(group: Group, name: str) -> str:
    """One from a topic or from Python is not rehearsed."""
    forecasts = group.ahead("forecast", 0, 1)[0, group.layout("d")[name]]
    lacking = np.flatnonzero(np.isnan(forecasts))
    return f", with no forecast of {name}.d{lacking[0]} in schedule.file" if len(lacking) else ""


def _pinned_input(simulator: LoopSimulator, run: Run) -> str | None:
    group, last = simulator.group, run.inputs[-1]
    low, high = group.stacked("u_min"), group.stacked("u_max")
    signals = [signal for name in group.members for signal in group.network.input_signals(name)]
    near = 1e-6 * np.ptp(run.inputs, axis=0)
    pinned = np.flatnonzero(((last <= low + near) | (last >= high - near)) & (low < high))
    return signals[pinned[0]] if len(pinned) else None
