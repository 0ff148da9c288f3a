"""One step of control, from a sample to commands."""

import math

import numpy as np

from d3lmpc_core.faults.sentry import Belief, Sentry
from d3lmpc_core.messages import Commands, Notice, Output, Status
from d3lmpc_core.numerics.arrays import Floats, Mask
from d3lmpc_core.problem.group import Group
from d3lmpc_core.runtime.guard import Guard
from d3lmpc_core.runtime.inbox import Sample
from d3lmpc_core.runtime.operating_point import OperatingPoint
from d3lmpc_core.runtime.rounds import Rounds
from d3lmpc_core.runtime.spells import Spells
from d3lmpc_core.solvers.contract import Solver

# The share of the period after which the best input so far goes out.
_DEADLINE = 0.7
# In real time, look at the clock again after so many rounds.
_ROUNDS_AT_ONCE = 10


class Planner:
    """Runs the solver on each sample, and decides every member's input and status."""

    def __init__(
        self,
        group: Group,
        solver: Solver,
        operating_point: OperatingPoint,
        guard: Guard,
        outbox: list[Output],
        sentry: Sentry | None = None,
    ) -> None:
        self.sentry = sentry
        self._falls_back = np.array(
            [own.on_mismatch == "fallback" for own in group.precautions.values()]
        )
        self._fallen = np.zeros(len(group.members), dtype=np.bool_)
        self._belief = Belief(np.zeros(0), self._fallen, self._fallen)
        self._group, self._guard, self._outbox = group, guard, outbox
        self.solver, self.operating_point = solver, operating_point
        self.rounds = Rounds(group, solver, outbox)
        self.missed_deadlines = np.zeros(len(group.members), dtype=np.int64)
        self._sample: Sample | None = None
        self._present: Mask = np.zeros(len(group.members), dtype=np.bool_)
        self._began, self._deadline = 0.0, math.inf
        self._spells = Spells(group)

    @property
    def solving(self) -> bool:
        return self._sample is not None

    def begin(self, sample: Sample, active: Mask, now: float, age: float) -> None:
        """`age` is how long ago the sample's first state came in."""
        settings, guard, sentry = self._group.settings, self._guard, self.sentry
        if sentry is None:
            belief = Belief.trusting(self._group, sample.x, sample.usable)
        else:
            told = self.rounds.told(sentry.remote_drivers)
            belief = sentry.observe(sample.step, sample.x, sample.usable, guard.last, told)
            self._fallen = sentry.mismatch.found & self._falls_back
        self._sample, self._belief = sample, belief
        self._present = belief.usable & active & ~self._fallen
        self._began = now - age
        self._deadline = self._began + (
            _DEADLINE * settings.period if settings.realtime else math.inf
        )
        start = self.operating_point.observe(
            sample.step, belief, self._present, guard.last, guard.has_commanded
        )
        self.rounds.begin(start, belief, now)

    def wake_time(self) -> float:
        return min(self._deadline, self.rounds.wake_time()) if self.solving else math.inf

    def advance(self, now: float) -> bool:
        """Iterate as far as possible. True when it is time to `finish`."""
        rounds = _ROUNDS_AT_ONCE if self._group.settings.realtime else 1000
        return self.rounds.advance(now, rounds) or now >= self._deadline

    def finish(self, active: Mask, now: float) -> Commands:
        group, solver, guard, sample = self._group, self.solver, self._guard, self._sample
        assert sample is not None
        self._sample = None
        self.missed_deadlines += ~solver.done
        self.rounds.stop(now)
        step = sample.step + group.settings.delay

        planned_x, planned_u = solver.plan()
        status = np.where(solver.converged, int(Status.OPTIMAL), int(Status.TRUNCATED))
        planned = self._present & active
        if not math.isfinite(planned_u.sum()):
            broken = group.of_inputs.owner[~np.isfinite(planned_u).all(axis=0)]
            planned[broken] = False
        everyone = bool(planned.all())
        self._spells.next_step()
        if self.rounds.left_out or not everyone:
            missing = [name in self.rounds.left_out for name in group.remote_partners]
            absent = np.concatenate([~self._present, missing]).astype(np.float64)
            status[group.largest_among_partners(absent) > 0] = Status.DEGRADED
            lost = {group.iterating[index] for index in np.flatnonzero(absent)}
            self._outbox += self._spells.lapsed_couplings(lost)
        unheld = solver.unheld_limits()
        self._outbox += self._spells.unheld_limits(unheld)
        for name in unheld:
            status[group.index[name]] = Status.INFEASIBLE

        guard.remember(step, planned_u, planned)
        u: Floats
        if everyone:
            u = guard.admit(planned_u[0])
        else:
            wanted, recent = guard.coast()
            safe = ~(recent & active)
            status[~planned] = Status.DEGRADED
            status[safe] = Status.SAFE
            if (fallen := self._fallen & active).any():
                wanted, safe = self._fall_back(fallen, wanted, safe)
            u = guard.admit(wanted, safe)
        findings = []
        if self.sentry is not None:
            findings = self.sentry.take_findings()
            self._outbox += [Notice(found.subsystem, found.text) for found in findings]
            answering = (status != Status.SAFE) | (self._fallen & active)
            status[self.sentry.mismatch.found & answering] = Status.MISMATCH
        return Commands(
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

    def _fall_back(self, fallen: Mask, wanted: Floats, safe: Mask) -> tuple[Floats, Mask]:
        """Hand these members to the user's feedback, or without one to the safe input."""
        group, belief, safe = self._group, self._belief, safe.copy()
        setpoints = group.setpoints(self.rounds.step, 1)[0]
        deviation = group.deviation(belief.x[group.states_in_measured], setpoints)
        for index in np.flatnonzero(fallen):
            name = group.members[index]
            own, feedback = group.of_inputs[name], group.precautions[name].feedback
            wanted[own] = self._guard.safe[own] - feedback @ deviation[group.of_states[name]]
            safe[index] = not (feedback.any() and belief.usable[index])
        return wanted, safe
