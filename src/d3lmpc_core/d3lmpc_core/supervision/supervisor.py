"""Runs the monitors, and decides who is under an alarm, who falls back, and for how long."""

from collections.abc import Mapping, Sequence

import numpy as np

from d3lmpc_core.estimation.margins import Margins
from d3lmpc_core.estimation.validation import WRAPPED_ANGLE, SensorValidator
from d3lmpc_core.identification.one_step import OneStepModel
from d3lmpc_core.messages import Finding
from d3lmpc_core.numerics.arrays import Floats, Mask, stack
from d3lmpc_core.numerics.kernels import any_of
from d3lmpc_core.problem.group import Group
from d3lmpc_core.supervision.actuators import ActuatorMonitor
from d3lmpc_core.supervision.loop import OUTCOMES, LoopMonitor
from d3lmpc_core.supervision.risk import RiskMonitor
from d3lmpc_core.supervision.settings import FALLBACK


class Supervisor:
    """Call `before_plan` and `after_plan` in each step. The masks have an entry for each member.

    A member falls back under any alarm if its policy says so. One that relearns goes on
    controlling until that does harm. A new model may predict well and yet make the loop unstable,
    which no node can rehearse. So it is on trial, and harm has it `rejected` under any policy.
    """

    def __init__(
        self, group: Group, models: Mapping[str, OneStepModel], validator: SensorValidator
    ) -> None:
        self._group, count = group, len(group.members)
        self.actuators = ActuatorMonitor(group, models, validator)
        self._loop = LoopMonitor(group, models, validator)
        self._risks = RiskMonitor(group, models) if Margins.are_asked_of(group) else None
        self._validator = validator
        policies = np.array([str(own.on_mismatch) for own in group.policies.values()])
        self._judged, self._falls_back = policies != "None", policies == "fallback"
        self._relearns = policies == "relearn"
        self._dither = stack(
            np.full(group.network.sizes[i].inputs, np.inf) if own is None else own.dither
            for i, own in ((i, group.policies[i].probing) for i in group.members)
        )
        self.alarms, self.fallen, self.rejected = np.zeros((3, count), dtype=np.bool_)
        # A member has `relapsed` if its loop fares badly soon after a fallback has ended.
        self._wrapped, self._relapsed = np.zeros((2, count), dtype=np.bool_)
        # The steps at which each member's trial ends, and at which its last fallback did.
        self._trial_end, self._retried_at = np.full((2, count), -np.inf)
        self._pause, self._waited = np.full(count, FALLBACK.first_pause), np.zeros(count)
        # Counted here, since a plant's own step numbers may jump.
        self._steps, self._alert = 0, False
        self._take_limits()

    def switch(self, models: Mapping[str, OneStepModel], data_ages: Mapping[str, int]) -> None:
        """See `ActuatorMonitor.switch`."""
        self.actuators.switch(models, data_ages)
        self._loop.switch(models)
        for member in map(self._group.index.__getitem__, data_ages):
            self._clear_outcomes(member)
            self._trial_end[member] = self._steps + FALLBACK.trial_steps

    def objectives_changed(self) -> None:
        self._loop.objectives_changed()
        self._take_limits()

    def reset(self, member: int) -> None:
        """Let a member try its model as if for the first time."""
        self.actuators.reset(member)
        self._clear_outcomes(member)
        self._pause[member], self._retried_at[member] = FALLBACK.first_pause, -np.inf

    def before_plan(
        self, step: int, of_sensors: Sequence[Finding], relearning: Sequence[str]
    ) -> list[Finding]:
        """After the validator has found `of_sensors`. The members `relearning` have asked to."""
        self._steps += 1
        findings = self.actuators.observe(step, of_sensors)
        for found in of_sensors:
            self._wrapped[self._group.index[found.subsystem]] |= found.kind == WRAPPED_ANGLE
        if self._alert or any_of(self.actuators.alarms):
            requesting = np.zeros_like(self.alarms)
            requesting[[self._group.index[name] for name in relearning]] = True
            findings += self._end_fallbacks(step, requesting)
            self._decide(self._relearns | requesting)
        return findings

    def after_plan(self, step: int, planned: Mask, planned_x: Floats, u: Floats) -> list[Finding]:
        """`u` are the commands of the members that have `planned`, without any dither."""
        findings = self._loop.observe(step, planned, planned_x, u)
        if self._risks:
            findings += self._risks.observe(step, self._validator.buffer.x[-1], planned)
        if not findings:
            return findings
        retrying = self._steps - self._retried_at < FALLBACK.probation_steps
        self._relapsed |= retrying & self._loop.levels[:, : len(OUTCOMES)].any(axis=1)
        rejected = self._loop.harmed & (self._steps < self._trial_end) & ~self.rejected
        for member in np.flatnonzero(rejected):
            name = self._group.members[member]
            text = f"{name} falls back, since its new responses make the loop swing or run away"
            findings.append(Finding(name, step, "mismatch", text))
        self.rejected |= rejected
        self.alarms |= self._harmed
        self._alert = bool(self.alarms.any())
        return findings

    def _take_limits(self) -> None:
        span = self._group.stacked("u_max") - self._group.stacked("u_min")
        self._probed_swing = np.minimum(FALLBACK.dithers * self._dither, FALLBACK.span * span)

    @property
    def _harmed(self) -> Mask:
        return np.asarray((self._loop.harmed & self._judged) | self._relapsed | self.rejected)

    def _decide(self, relearns: Mask) -> None:
        group, loop, faulty = self._group, self._loop, self.actuators.alarms
        grave = self.actuators.reversed | (loop.swings >= FALLBACK.swings)
        # A member asks to relearn in the step after its alarm, and falls back no sooner.
        harmful = self._harmed | (faulty & self.alarms & grave)
        self.alarms[:] = faulty | self._harmed
        self.fallen |= self._falls_back | (relearns & harmful) | self.rejected
        self.fallen &= self.alarms
        self._alert = bool(self.alarms.any())
        # Its neighbourhood is about to probe, and its answer to that is no swing.
        probed = (faulty & relearns)[group.of_inputs.owner]
        loop.large[:] = np.where(probed, self._probed_swing, loop.usual_large)

    def _end_fallbacks(self, step: int, requesting: Mask) -> list[Finding]:
        """An alarm may be false, and the fallback may never move its input enough to clear it."""
        self._waited = (self._waited + 1) * (self.fallen & ~requesting & ~self._wrapped)
        long_ago = self._steps - self._retried_at > FALLBACK.forgiven_steps
        self._pause[long_ago & (self._waited == 1)] = FALLBACK.first_pause
        findings = []
        for member in np.flatnonzero(self._waited > self._pause).tolist():
            name, pause = self._group.members[member], self._pause[member]
            self.reset(member)
            self._pause[member] = min(FALLBACK.pause_growth * pause, FALLBACK.longest_pause)
            self._retried_at[member] = self._steps
            text = f"{name} tries control again, after {pause} steps of its fallback"
            findings.append(Finding(name, step, "retrying", text))
        return findings

    def _clear_outcomes(self, member: int) -> None:
        self._loop.reset(member)
        for mask in (self.fallen, self.rejected, self._relapsed, self._wrapped):
            mask[member] = False
        self._waited[member], self.alarms[member] = 0, self.actuators.alarms[member]
