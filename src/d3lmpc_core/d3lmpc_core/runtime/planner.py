"""One step of control, from a sample to commands."""

import math
from collections.abc import Mapping

import numpy as np

from d3lmpc_core.estimation.validation import Measurement
from d3lmpc_core.messages import Commands, Notice, Output, Status
from d3lmpc_core.numerics.arrays import Floats, Ints, Mask
from d3lmpc_core.numerics.kernels import all_of, any_of
from d3lmpc_core.problem.group import Group
from d3lmpc_core.runtime.exchange.rounds import Rounds
from d3lmpc_core.runtime.inbox import Sample
from d3lmpc_core.runtime.learning.protocol import GroupModel
from d3lmpc_core.runtime.limiter import InputLimiter
from d3lmpc_core.runtime.relearning.probes import Probes
from d3lmpc_core.runtime.relearning.relearner import Relearner
from d3lmpc_core.supervision.throttle import WarningThrottle

# The share of the period after which the best input so far goes out.
_DEADLINE = 0.7
# In real time, look at the clock again after so many rounds.
_ROUNDS_AT_ONCE = 10


class Planner:
    """Runs the solver on each sample, and decides every member's input and status."""

    def __init__(
        self,
        group: Group,
        model: GroupModel,
        limiter: InputLimiter,
        outbox: list[Output],
        versions: Mapping[str, float] | None = None,
        relearner: Relearner | None = None,
    ) -> None:
        """See `Rounds` for `versions`."""
        self._group, self._limiter, self._outbox, self._relearner = (
            group,
            limiter,
            outbox,
            relearner,
        )
        self._falls_back = np.array(
            [own.on_mismatch == "fallback" for own in group.policies.values()]
        )
        self._fallen = np.zeros(len(group.members), dtype=np.bool_)
        self._measurement = Measurement(np.zeros(0), self._fallen, self._fallen)
        self.rounds = Rounds(group, model.solver, outbox, versions)
        self._use(model)
        self.missed_deadlines = np.zeros(len(group.members), dtype=np.int64)
        self._all_optimal = np.full(len(group.members), int(Status.OPTIMAL))
        self._sample: Sample | None = None
        self._present: Mask = np.zeros(len(group.members), dtype=np.bool_)
        self._unheard: list[str] = []
        self._began, self._deadline = 0.0, math.inf
        self._throttle = WarningThrottle(group)

    def switch(self, model: GroupModel, versions: Mapping[str, float] | None) -> None:
        """Go on with a newer lesson. Call it between steps."""
        earlier, members = self._model.datasets, self._group.members
        renewed = [name for name in members if model.datasets[name] is not earlier[name]]
        if self.validator is not None and model.validator is not None:
            model.validator.take_over(self.validator, np.isin(members, renewed))
        model.observer.take_over(self.observer)
        self.rounds.use(model.solver, versions)
        self._use(model)
        if self._relearner is not None:
            self._relearner.switched(renewed)

    def _use(self, model: GroupModel) -> None:
        group, datasets, self._model = self._group, model.datasets, model
        self.solver, self.validator = model.solver, model.validator
        self.observer = model.observer
        self.rounds.silent |= model.standing.gone - group.index.keys()
        # The members that have responses.
        self._learned: Mask = np.array(
            [not (datasets and i in datasets[i].left_out) for i in group.members]
        )

    @property
    def solving(self) -> bool:
        return self._sample is not None

    def begin(self, sample: Sample, active: Mask, now: float, age: float) -> None:
        """`age` is how long ago the sample's first state came in."""
        settings, limiter, validator = self._group.settings, self._limiter, self.validator
        if validator is None:
            measurement = Measurement.trusting(self._group, sample.x, sample.usable)
        else:
            told = self.rounds.told(validator.remote_drivers)
            measurement = validator.observe(
                sample.step, sample.x, sample.usable, limiter.last, told
            )
            self._fallen = validator.mismatch.found & self._falls_back
        self._sample, self._measurement = sample, measurement
        self._present = measurement.usable & active & ~self._fallen
        if (relearner := self._relearner) is not None:
            self._fallen = self._fallen | relearner.oscillation.members
            self._present &= self._learned & ~self._fallen
            heard = self.rounds.told(relearner.attendance.remote)
            self._unheard = [name for name in relearner.attendance.remote if name not in heard]
        self._began = now - age
        self._deadline = self._began + (
            _DEADLINE * settings.period if settings.realtime else math.inf
        )
        start = self.observer.observe(
            sample.step, measurement, self._present, limiter.last, limiter.has_commanded
        )
        self.rounds.begin(start, measurement, now)

    def wake_time(self) -> float:
        return min(self._deadline, self.rounds.wake_time()) if self.solving else math.inf

    def advance(self, now: float) -> bool:
        """Iterate as far as possible. True when it is time to `finish`."""
        rounds = _ROUNDS_AT_ONCE if self._group.settings.realtime else 1000
        return self.rounds.advance(now, rounds) or now >= self._deadline

    def finish(self, active: Mask, now: float) -> Commands:
        group, solver, limiter, sample = self._group, self.solver, self._limiter, self._sample
        assert sample is not None
        self._sample = None
        if not all_of(solver.done):
            self.missed_deadlines += ~solver.done
        self.rounds.stop(now)
        step = sample.step + group.settings.delay

        planned_x, planned_u = solver.plan()
        status = self._all_optimal.copy()
        if not all_of(solver.converged):
            status[~solver.converged] = Status.TRUNCATED
        planned = self._present & active
        if not all_of(finite := np.isfinite(planned_u)):
            planned[group.of_inputs.owner[~finite.all(axis=0)]] = False
        everyone = all_of(planned)
        self._throttle.next_step()
        if self.rounds.left_out or self._model.standing.partial or not everyone:
            status[self._degraded()] = Status.DEGRADED
        if unheld := solver.unheld_limits():
            self._outbox += self._throttle.unheld_limits(unheld)
            status[[group.index[name] for name in unheld]] = Status.INFEASIBLE

        limiter.remember(step, planned_u, planned)
        wanted, safe = planned_u[0], None
        if not everyone:
            wanted, recent = limiter.last_plan()
            safe = ~(recent & active)
            status[~planned] = Status.DEGRADED
            status[safe] = Status.SAFE
            if (fallen := self._fallen & active).any():
                wanted, safe = self._fall_back(fallen, wanted, safe)
        if (relearner := self._relearner) is not None and relearner.probes.active:
            wanted, safe = self._probe(relearner.probes, wanted, safe, status, active)
        u = limiter.admit(wanted, safe)
        findings = []
        if self.validator is not None:
            findings = self.validator.take_findings()
            if relearner is not None:
                findings += [own._replace(step=sample.step) for own in relearner.take_findings()]
            for found in findings:
                self._outbox.append(Notice(found.subsystem, found.text))
            if any_of(self.validator.mismatch.found) or not everyone:
                found_out = self.validator.mismatch.found & (status != Status.SAFE)
                status[found_out | (self._fallen & active)] = Status.MISMATCH
        commands = Commands(
            step=step,
            measured_step=sample.step,
            x=sample.x,
            u=u,
            status=status,
            iterations=solver.iterations.copy(),
            planned_x=planned_x,
            planned_u=planned_u,
            seconds=now - self._began,
            findings=findings,
        )
        if relearner is not None and self.validator is not None:
            usable, confused = self._measurement.usable, self.rounds.confused
            relearner.note(commands, usable, self._unheard, confused, self.validator.mismatch)
        return commands

    def _degraded(self) -> Mask:
        """The members with a partner that should have taken its full part in the plan."""
        group, standing = self._group, self._model.standing
        lost = {group.members[index] for index in np.flatnonzero(~self._present)}
        lost |= self.rounds.left_out
        self._outbox += self._throttle.lapsed_couplings(lost)
        missed = (lost | standing.partial) - standing.gone
        marks = np.array([name in missed for name in group.iterating], dtype=np.float64)
        degraded: Mask = group.largest_among_partners(marks) > 0
        degraded[[group.index[name] for name in standing.partial if name in group.index]] = True
        return degraded

    def _probe(
        self, probes: Probes, wanted: Floats, safe: Mask | None, status: Ints, active: Mask
    ) -> tuple[Floats, Mask]:
        """Add the dither. A member without responses probes around its fallback."""
        safe = np.zeros_like(active) if safe is None else safe
        centre, resting = wanted, safe
        if (new := ~self._learned & active).any():
            centre, resting = self._fall_back(new, wanted.copy(), safe)
        centre = np.where(resting[self._group.of_inputs.owner], self._limiter.safe, centre)
        dithered, probing = probes.dither(centre, self._measurement, active)
        status[probing & (status != Status.INFEASIBLE)] = Status.EXCITING
        return dithered, safe & ~probing

    def _fall_back(self, fallen: Mask, wanted: Floats, safe: Mask) -> tuple[Floats, Mask]:
        """Hand these members to the user's feedback, or without one to the safe input."""
        group, measurement, safe = self._group, self._measurement, safe.copy()
        setpoints = group.setpoints(self.rounds.step, 1)[0]
        deviation = group.deviation(measurement.x[group.states_in_measured], setpoints)
        for index in np.flatnonzero(fallen):
            name = group.members[index]
            own, feedback = group.of_inputs[name], group.policies[name].feedback
            wanted[own] = self._limiter.safe[own] - feedback @ deviation[group.of_states[name]]
            safe[index] = not (feedback.any() and measurement.usable[index])
        return wanted, safe
