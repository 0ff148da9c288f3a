"""One step of control, from a sample to commands."""

import math
from dataclasses import replace
from itertools import compress

import numpy as np

from d3lmpc_core.estimation.margins import Margins
from d3lmpc_core.estimation.observer import DisturbanceObserver
from d3lmpc_core.estimation.validation import Measurement, SensorValidator
from d3lmpc_core.messages import Commands, Finding, Notice, Output, Status
from d3lmpc_core.numerics.arrays import Floats, Mask
from d3lmpc_core.numerics.kernels import all_of, any_of
from d3lmpc_core.problem.group import Group
from d3lmpc_core.runtime.delay_line import DelayLine
from d3lmpc_core.runtime.exchange.liveness import Liveness
from d3lmpc_core.runtime.exchange.rounds import Rounds
from d3lmpc_core.runtime.exchange.settings import TIMING
from d3lmpc_core.runtime.inbox import Sample
from d3lmpc_core.runtime.learning.protocol import GroupModel
from d3lmpc_core.runtime.output_stage import OutputStage
from d3lmpc_core.runtime.relearning.relearner import Relearner
from d3lmpc_core.supervision.fallback import Fallback
from d3lmpc_core.supervision.loop import KINDS
from d3lmpc_core.supervision.status import status_of
from d3lmpc_core.supervision.supervisor import Supervisor
from d3lmpc_core.supervision.throttle import WarningThrottle

# A step's planned states and commands, the members that follow them, and the statuses that apply.
_Plans = tuple[Floats, Floats, Mask, dict[Status, Mask]]


class Planner:
    """Validates each sample, runs the monitors and the solver, and decides inputs and statuses.

    Its estimators and monitors last as long as it does, whatever model is in force.
    """

    def __init__(
        self,
        group: Group,
        model: GroupModel,
        output: OutputStage,
        liveness: Liveness,
        outbox: list[Output],
        relearner: Relearner | None = None,
    ) -> None:
        self._group, self._output, self._outbox = group, output, outbox
        self._relearner, policies = relearner, group.policies.values()
        self._fallback = Fallback(group, [own.feedback for own in policies])
        self._throttle, self.delay_line = WarningThrottle(group), DelayLine(group)
        # Under `hold`, the inputs around which feedback or dither acts. NaN where a plan does.
        self._centre: Floats | None = None
        drift = model.solver.operating_drift()
        self.observer = DisturbanceObserver(group, *model.centre, drift, model.follows_load)
        self._margins = Margins(group) if Margins.are_asked_of(group) else None
        self._needs = {name: own.needs for name, own in group.policies.items() if own.needs}
        self.validator = self.supervisor = None
        if model.one_step:
            self.validator = SensorValidator(group, model.one_step)
            self.supervisor = Supervisor(group, model.one_step, self.validator)
        self.rounds = Rounds(group, model.solver, liveness, outbox, model.versions)
        self._named: set[str] = set()
        self._use(model)
        self.missed_deadlines = np.zeros(len(group.members), dtype=np.int64)

        # Of the step under way.
        self._sample: Sample | None = None
        self._plans: _Plans | None = None
        self._present, self._fallen, self._active = np.zeros(
            (3, len(group.members)), dtype=np.bool_
        )
        self._measurement = Measurement(np.zeros(0), self._present, self._present)
        self._findings: list[Finding] = []
        self._unheard: set[str] = set()
        self._reasons: dict[str, str] = {}
        self._began, self._deadline = 0.0, math.inf

    def switch(self, model: GroupModel) -> None:
        """Go on with a newer model. Call it between steps."""
        earlier, members = self.model.datasets, self._group.members
        renewed = np.array([model.datasets[name] is not earlier[name] for name in members])
        ages = {i: model.datasets[i].age(self.rounds.step) for i in compress(members, renewed)}
        self.observer.switch(model.solver.operating_drift())
        if self.validator and self.supervisor:
            self.validator.switch(model.one_step, renewed)
            self.supervisor.switch(model.one_step, ages)
        self.rounds.use(model.solver, model.versions)
        if self._relearner:
            self._relearner.switched(ages.keys())
        self._use(model)

    def _use(self, model: GroupModel) -> None:
        group, self.model, self.solver = self._group, model, model.solver
        self.rounds.silent |= self.solver.standing.gone - group.index.keys()
        unmodelled = {name for name, own in model.datasets.items() if name in own.left_out}
        self._modelled: Mask = np.array([name not in unmodelled for name in group.members])
        self._held = [own for own in self.solver.held_inputs if own.text not in self._named]
        self._named = {own.text for own in self.solver.held_inputs}

    def objectives_changed(self) -> None:
        self.solver.limits_changed()
        self.observer.objectives_changed()
        if self.supervisor:
            self.supervisor.objectives_changed()

    def take_over(self, name: str, u: Floats) -> None:
        """A member's next plan starts from this input, under which it is taken to be at rest."""
        self._output.limiter.start_from(name, u)
        self.delay_line.start_from(self._group.of_inputs[name], u)
        self.observer.start_at_rest(name)

    @property
    def solving(self) -> bool:
        return self._sample is not None

    def begin(self, sample: Sample, active: Mask, now: float, age: float) -> None:
        """`age` is how long ago the sample's first state came in. `active` may change meanwhile."""
        settings, output, step = self._group.settings, self._output, sample.step
        self._active = active
        output.begin(step, sample.x)
        sent = self.rounds.sent_signals()
        commanded = self.delay_line.advance(step, output.limiter.last)
        acting = self._as_applied(commanded, step) if output.applied else commanded
        if self.validator and self.supervisor:
            valid, found = self.validator.observe(step, sample.x, sample.usable, acting, sent)
            relearning = self._relearner.requesting() if self._relearner else []
            self._findings = found + self.supervisor.before_plan(step, found, relearning)
            self._fallen = self.supervisor.fallen.copy()
        else:
            valid = Measurement.unvalidated(self._group, sample.x, sample.usable)
        if self._relearner:
            self._unheard = self.rounds.neighbours - sent.keys()
            active = active & self._modelled
        self._sample, self._measurement = sample, valid
        self._present = valid.usable & active
        if any_of(self._fallen):
            self._present &= ~self._fallen
        self._began = now - age
        if settings.realtime:
            self._deadline = self._began + TIMING.deadline * settings.period
        start = self.observer.observe(
            step, valid, self._present, acting, output.limiter.has_commanded
        )
        # Rates count from command to command, or one that is applied in part could never grow.
        start.previous_input, start.under_way = commanded, self.delay_line.under_way()
        if self._margins:
            start.margins = self._margins.observe(step, valid.x, valid.usable)
        if output.shared:
            start.reserved = output.shared.reserved
        self.rounds.begin(start, valid, acting, now)

    def _as_applied(self, commanded: Floats, step: int) -> Floats:
        """The input that acts before the plan's first."""
        applied, delay = self._output.applied, self._group.settings.delay
        # In real time, the last step's input was taken in before its report may have come.
        if delay and self.rounds.step == step - 1 and (late := applied.at(step - 1)) is not None:
            self.observer.correct_input(late)
            if self.validator:
                self.validator.buffer.correct_input(late)
        return applied.instead_of(commanded, step + delay - 1)

    def waiting_for(self) -> set[str]:
        shared = self._output.shared
        return shared.waiting_for() if shared and self._plans else self.rounds.waiting_for()

    def wake_time(self) -> float:
        if self._plans and self._output.shared:
            return self._output.shared.wake_time()
        return min(self._deadline, self.rounds.wake_time()) if self.solving else math.inf

    def advance(self, now: float) -> bool:
        """Iterate as far as possible. True when it is time to `finish`."""
        rounds = TIMING.rounds_in_real_time if self._group.settings.realtime else TIMING.rounds
        if self._plans is None:
            if not (self.rounds.advance(now, rounds) or now >= self._deadline):
                return False
            self._plans = self._propose(now)
        return self._output.shared is None or self._output.shared.advance(now)

    def _propose(self, now: float) -> _Plans:
        solver, step = self.solver, self.rounds.step
        if not all_of(solver.done):
            self.missed_deadlines += ~solver.done
        self.rounds.stop(now)

        planned_x, planned_u = solver.plan()
        planned_u = self.delay_line.as_commands(planned_u)
        planned = self._present & self._active
        if not all_of(finite := np.isfinite(planned_u)):
            planned[self._group.of_inputs.owner[~finite.all(axis=0)]] = False
        self._throttle.next_step()
        lacking = self._lacking() if self._needs else None
        if lacking is not None:
            planned &= ~lacking
        self._output.limiter.remember(step + self._group.settings.delay, planned_u, planned)
        if self.supervisor:
            self._findings += self.supervisor.after_plan(step, planned, planned_x, planned_u[0])
        if self._held:
            self._findings += [Finding(name, step, "held input", text) for name, text in self._held]
            self._held = []
        self._reasons = {}
        applies = self._quality_of_plans(planned)
        wanted, safe = self._inputs(planned_u[0], planned, lacking, applies)
        self._output.propose(wanted, planned_u, safe, self._measurement.usable, now)
        return planned_x, planned_u, planned, applies

    def finish(self, now: float) -> Commands:
        solver, sample, relearner = self.solver, self._sample, self._relearner
        assert sample is not None
        planned_x, planned_u, planned, applies = self._plans or self._propose(now)
        self._sample = self._plans = None
        step, findings = sample.step + self._group.settings.delay, self._findings
        if self._output.shared and (outcome := self._output.settle()):
            self._outbox += self._throttle.unheld_limits(outcome.broken)
            broken = planned & np.array([name in outcome.broken for name in self._group.members])
            applies[Status.INFEASIBLE] = applies.get(Status.INFEASIBLE, broken) | broken
            cut = outcome.cut & solver.converged
            applies[Status.DEGRADED] = applies.get(Status.DEGRADED, cut) | cut
            for name in compress(self._group.members, cut):
                self._reasons.setdefault(name, "a shared limit cuts its command")
        u = self._output.limiter.last
        if self._margins:
            # A plan that was cut short shows its states within their limits, wherever they go.
            self._margins.expect(sample.step, planned & solver.converged, planned_x, u)
        if relearner:
            findings += relearner.take_findings(sample.step)
        findings = [own._replace(text=self._group.headings.added_to(own.text)) for own in findings]
        for found in findings:
            # With no policy, the states need not be those of a plant in their order.
            if found.kind not in KINDS or self._group.policies[found.subsystem].on_mismatch:
                self._outbox.append(Notice(found.subsystem, found.text))
        commands = Commands(
            step=step,
            measured_step=sample.step,
            x=sample.x,
            u=u,
            status=status_of(len(planned), applies),
            iterations=solver.iterations.copy(),
            planned_x=planned_x,
            planned_u=planned_u,
            seconds=now - self._began,
            findings=tuple(findings),
            margins=self._margins.widest if self._margins else None,
            reasons=self._reasons,
        )
        if relearner and self.supervisor:
            usable, outdated = self._measurement.usable, self.rounds.saw_other_version
            acting = replace(commands, u=self.delay_line.acting(u))
            relearner.observe(acting, usable, self._unheard, outdated, self.supervisor)
        return commands

    def _lost(self) -> set[str]:
        """The members and partners that have no part in this step's plans."""
        return {*compress(self._group.members, ~self._present), *self.rounds.left_out}

    def _lacking(self) -> Mask:
        """The members that have lost a subsystem that they need."""
        lost = self._lost() | self.rounds.silent
        unmet = {name: j for name, needs in self._needs.items() for j in needs if j in lost}
        self._outbox += self._throttle.unmet_needs(
            {i: j for i, j in unmet.items() if i not in lost}
        )
        return np.array([name in unmet for name in self._group.members])

    def _quality_of_plans(self, planned: Mask) -> dict[Status, Mask]:
        """The members to which each status applies, by what the solver achieved."""
        group, standing, applies = self._group, self.solver.standing, {}
        if not all_of(self.solver.converged):
            applies[Status.TRUNCATED] = ~self.solver.converged
        if self.rounds.left_out or standing.partial or not all_of(planned):
            lost = self._lost()
            self._outbox += self._throttle.lapsed_couplings(lost)
            missed = (lost | standing.partial) - standing.gone
            marks = np.array([name in missed for name in group.iterating], dtype=np.float64)
            own = ~planned | np.array([name in standing.partial for name in group.members])
            applies[Status.DEGRADED] = own | (group.largest_among_partners(marks) > 0)
            for index in np.flatnonzero(applies[Status.DEGRADED]):
                self._reasons[group.members[index]] = self._reason(index, planned, missed)
        if unheld := self.solver.unheld_limits():
            self._outbox += self._throttle.unheld_limits(unheld)
            applies[Status.INFEASIBLE] = planned & np.array([i in unheld for i in group.members])
        return applies

    def _reason(self, index: np.intp, planned: Mask, missed: set[str]) -> str:
        """Why a member has no plan, or one that not all its partners had a part in."""
        name, partial = self._group.members[index], self.solver.standing.partial
        if not self._active[index]:
            return "not active"
        if not self._measurement.usable[index]:
            return "no valid reading"
        if not planned[index]:
            lost = self._lost() | self.rounds.silent
            needed = [j for j in self._needs.get(name, ()) if j in lost]
            return f"needs {', '.join(needed)}" if needed else "follows no plan"
        if absent := [j for j in self._group.partners[name] if j in missed - partial]:
            return f"plans without {', '.join(absent)}"
        return "its neighbourhood is switching models"

    def _inputs(
        self, wanted: Floats, planned: Mask, lacking: Mask | None, applies: dict[Status, Mask]
    ) -> tuple[Floats, Mask | None]:
        """From the plan, an earlier one or the fallback, and the members that get the safe input
        instead. Adds to `applies`."""
        probes, limiter = self._relearner and self._relearner.probes, self._output.limiter
        if self.supervisor and any_of(self.supervisor.alarms):
            applies[Status.MISMATCH] = self.supervisor.alarms
        if all_of(planned) and not (probes and probes.active):
            self._centre = None
            return wanted, None

        active, (wanted, recent) = self._active, limiter.last_plan()
        fallen, owner = self._fallen & active, self._group.of_inputs.owner
        # A member without a model probes around its fallback too.
        fed_back = fallen | (~self._modelled & active)
        holding = fed_back & self._fallback.has_feedback & self._measurement.usable
        safe = np.where(fallen, ~holding, ~(recent & active))
        if lacking is not None:
            # Feedback to a set-point that costs nothing would only load what it has lost sight of.
            aims = np.logical_or.reduceat(self._group.costly_states(), self._group.of_states.starts)
            alone = lacking & active & ~recent & self._measurement.usable
            alone &= aims & self._fallback.has_feedback
            holding, safe = holding | alone, safe & ~alone
        centre = limiter.safe
        if limiter.any_holds:
            # A safe input that is the last one would add up the feedback and the dither.
            kept = centre if self._centre is None else self._centre
            centre = np.where(limiter.holds & ~np.isnan(kept), kept, centre)
            self._centre = np.where((safe | fed_back | holding)[owner], centre, np.nan)
        if any_of(holding):
            setpoints = self._group.setpoints(self.rounds.step, 1)[0]
            law = self._fallback(centre, self._measurement.x, setpoints)
            wanted = np.where(holding[owner], law, wanted)
        if probes and probes.active:
            wanted = np.where(((safe | fed_back) & ~holding)[owner], centre, wanted)
            wanted, applies[Status.EXCITING] = probes.dither(wanted, self._measurement, active)
            safe &= ~applies[Status.EXCITING]
        applies[Status.SAFE] = safe & ~fallen
        applies[Status.MISMATCH] = applies.get(Status.MISMATCH, fallen) | fallen
        return wanted, safe
