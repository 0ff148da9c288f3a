"""One step of control, from a sample to commands."""

import math
from dataclasses import replace
from itertools import compress

import numpy as np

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
from d3lmpc_core.runtime.limiter import InputLimiter
from d3lmpc_core.runtime.relearning.relearner import Relearner
from d3lmpc_core.supervision.fallback import Fallback
from d3lmpc_core.supervision.loop import KINDS
from d3lmpc_core.supervision.status import status_of
from d3lmpc_core.supervision.supervisor import Supervisor
from d3lmpc_core.supervision.throttle import WarningThrottle


class Planner:
    """Validates each sample, runs the monitors and the solver, and decides inputs and statuses.

    Its estimators and monitors last as long as it does, whatever model is in force.
    """

    def __init__(
        self,
        group: Group,
        model: GroupModel,
        limiter: InputLimiter,
        liveness: Liveness,
        outbox: list[Output],
        relearner: Relearner | None = None,
    ) -> None:
        self._group, self._limiter, self._outbox = group, limiter, outbox
        self._relearner, policies = relearner, group.policies.values()
        self._fallback = Fallback(group, [own.feedback for own in policies])
        self._throttle, self._delay_line = WarningThrottle(group), DelayLine(group)
        drift = model.solver.operating_drift()
        self.observer = DisturbanceObserver(group, *model.centre, drift, model.follows_load)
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
        self._present, self._fallen = np.zeros((2, len(group.members)), dtype=np.bool_)
        self._measurement = Measurement(np.zeros(0), self._present, self._present)
        self._findings: list[Finding] = []
        self._unheard: set[str] = set()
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
        self.observer.setpoints_changed()
        if self.supervisor:
            self.supervisor.objectives_changed()

    @property
    def solving(self) -> bool:
        return self._sample is not None

    def begin(self, sample: Sample, active: Mask, now: float, age: float) -> None:
        """`age` is how long ago the sample's first state came in."""
        settings, limiter, step = self._group.settings, self._limiter, sample.step
        sent, acting = self.rounds.sent_signals(), self._delay_line.advance(step, limiter.last)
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
        start = self.observer.observe(step, valid, self._present, acting, limiter.has_commanded)
        start.under_way = self._delay_line.under_way()
        self.rounds.begin(start, valid, now)

    def wake_time(self) -> float:
        return min(self._deadline, self.rounds.wake_time()) if self.solving else math.inf

    def advance(self, now: float) -> bool:
        """Iterate as far as possible. True when it is time to `finish`."""
        rounds = TIMING.rounds_in_real_time if self._group.settings.realtime else TIMING.rounds
        return self.rounds.advance(now, rounds) or now >= self._deadline

    def finish(self, active: Mask, now: float) -> Commands:
        solver, sample, relearner = self.solver, self._sample, self._relearner
        assert sample is not None
        self._sample = None
        if not all_of(solver.done):
            self.missed_deadlines += ~solver.done
        self.rounds.stop(now)
        step = sample.step + self._group.settings.delay

        planned_x, planned_u = solver.plan()
        planned_u = self._delay_line.as_commands(planned_u)
        planned = self._present & active
        if not all_of(finite := np.isfinite(planned_u)):
            planned[self._group.of_inputs.owner[~finite.all(axis=0)]] = False
        self._limiter.remember(step, planned_u, planned)
        findings = self._findings
        if self.supervisor:
            findings += self.supervisor.after_plan(sample.step, planned, planned_x, planned_u[0])
        if self._held:
            findings += [
                Finding(name, sample.step, "held input", text) for name, text in self._held
            ]
            self._held = []
        applies = self._quality_of_plans(planned)
        u = self._inputs(planned_u[0], planned, active, applies)
        if relearner:
            findings += relearner.take_findings(sample.step)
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
        )
        if relearner and self.supervisor:
            usable, outdated = self._measurement.usable, self.rounds.saw_other_version
            acting = replace(commands, u=self._delay_line.acting(u))
            relearner.observe(acting, usable, self._unheard, outdated, self.supervisor)
        return commands

    def _quality_of_plans(self, planned: Mask) -> dict[Status, Mask]:
        """The members to which each status applies, by what the solver achieved."""
        group, standing, applies = self._group, self.solver.standing, {}
        self._throttle.next_step()
        if not all_of(self.solver.converged):
            applies[Status.TRUNCATED] = ~self.solver.converged
        if self.rounds.left_out or standing.partial or not all_of(planned):
            lost = {*compress(group.members, ~self._present), *self.rounds.left_out}
            self._outbox += self._throttle.lapsed_couplings(lost)
            missed = (lost | standing.partial) - standing.gone
            marks = np.array([name in missed for name in group.iterating], dtype=np.float64)
            own = ~planned | np.array([name in standing.partial for name in group.members])
            applies[Status.DEGRADED] = own | (group.largest_among_partners(marks) > 0)
        if unheld := self.solver.unheld_limits():
            self._outbox += self._throttle.unheld_limits(unheld)
            applies[Status.INFEASIBLE] = planned & np.array([i in unheld for i in group.members])
        return applies

    def _inputs(
        self, wanted: Floats, planned: Mask, active: Mask, applies: dict[Status, Mask]
    ) -> Floats:
        """From the plan, an earlier one, the fallback or the safe input. Adds to `applies`."""
        probes = self._relearner and self._relearner.probes
        if self.supervisor and any_of(self.supervisor.alarms):
            applies[Status.MISMATCH] = self.supervisor.alarms
        if all_of(planned) and not (probes and probes.active):
            return self._limiter.admit(wanted)

        wanted, recent = self._limiter.last_plan()
        fallen, owner = self._fallen & active, self._group.of_inputs.owner
        # A member without a model probes around its fallback too.
        fed_back = fallen | (~self._modelled & active)
        holding = fed_back & self._fallback.has_feedback & self._measurement.usable
        safe = np.where(fallen, ~holding, ~(recent & active))
        if any_of(holding):
            setpoints = self._group.setpoints(self.rounds.step, 1)[0]
            law = self._fallback(self._limiter.safe, self._measurement.x, setpoints)
            wanted = np.where(holding[owner], law, wanted)
        if probes and probes.active:
            wanted = np.where(((safe | fed_back) & ~holding)[owner], self._limiter.safe, wanted)
            wanted, applies[Status.EXCITING] = probes.dither(wanted, self._measurement, active)
            safe &= ~applies[Status.EXCITING]
        applies[Status.SAFE] = safe & ~fallen
        applies[Status.MISMATCH] = applies.get(Status.MISMATCH, fallen) | fallen
        return self._limiter.admit(wanted, safe)
