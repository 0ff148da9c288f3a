"""The members' extended states, and the operating point that plans are made about."""

import numpy as np

from d3lmpc_core.numerics.arrays import Floats, Mask
from d3lmpc_core.problem.group import Group
from d3lmpc_core.solvers.contract import StepStart

# The share of each new sample in the operating point, under `offset_free`.
_FOLLOWING = 0.25


class OperatingPoint:
    """Turns measurements and commands into the `StepStart` of each step.

    Any average of past transitions (ξ, u, ξ+) is itself a transition of an affine plant. So
    deviations from the averaged ξ and u follow the learned responses, plus the averaged ξ+ - ξ as
    a constant drift. Under `offset_free` that average follows the plant. It then absorbs unknown
    loads with no model, and the input is charged for its distance from its own average, so that
    a steady input is free and leaves no steady error.
    """

    def __init__(self, group: Group, measured: Floats, inputs: Floats, drift: Floats) -> None:
        """`measured` and `inputs` are the data's operating point, and `drift` the drift there."""
        self._group = group
        settings = group.settings
        self._lags = settings.history + 1, settings.history + settings.delay
        self._split = self._lags[0] * len(measured)
        self._now = settings.history * len(measured) + np.arange(len(measured))
        self._states_now = self._now[group.states_in_measured]
        self._owner = np.concatenate(
            [np.tile(group.of_measured.owner, self._lags[0])]
            + [group.of_inputs.owner] * self._lags[1]
        )
        self._by_member = np.argsort(np.tile(self._owner, 2), kind="stable")
        self._drifts = np.ones(len(self._owner))
        self._drifts[np.setdiff1d(self._now, self._states_now)] = 0.0

        self._base = np.concatenate([measured] * self._lags[0] + [inputs] * self._lags[1])
        self._base_input = inputs.copy()
        self._drift = np.zeros(len(self._base))
        self._drift[self._states_now] = drift
        self._at_origin = not (settings.offset_free or self._base.any() or inputs.any())
        self._memory = self._base.copy()
        self._step: int | None = None
        self._was_present = np.zeros(len(group.members), dtype=np.bool_)
        self.setpoints_changed()

    def setpoints_changed(self) -> None:
        self._setpoint = self._group.stacked("setpoint")
        self._has_reference = self._group.settings.offset_free or bool(self._setpoint.any())

    def observe(self, step: int, measured: Floats, present: Mask, last_input: Floats) -> StepStart:
        """`measured` is finite, and `last_input` is the command that answered the step before."""
        group, before = self._group, self._memory
        following = group.settings.offset_free
        if len(before) == len(measured) and not following:
            memory = measured
        else:
            continuing = present & self._was_present & (self._step == step - 1)
            shifted = [before[len(measured) : self._split], measured]
            if self._lags[1]:
                shifted += [before[self._split + len(last_input) :], last_input]
            # After a gap, the best guess of the past is the present.
            restarted = [measured] * self._lags[0] + [last_input] * self._lags[1]
            memory = np.where(
                continuing[self._owner], np.concatenate(shifted), np.concatenate(restarted)
            )
            if following:
                self._follow(before, last_input, memory, continuing)
        self._memory, self._step, self._was_present = memory, step, present

        initial = np.array([memory - self._base, self._drift]) * present[self._owner]
        base = None if self._at_origin else (self._base[self._states_now], self._base_input.copy())
        steady_input = self._base_input * following
        return StepStart(
            step=step,
            present=present,
            initial=initial.take(self._by_member),
            base=base,
            reference=(self._setpoint, steady_input) if self._has_reference else None,
            previous_input=last_input,
        )

    def _follow(self, before: Floats, applied: Floats, after: Floats, valid: Mask) -> None:
        share = _FOLLOWING * valid
        self._base += share[self._owner] * (before - self._base)
        self._drift += share[self._owner] * ((after - before) * self._drifts - self._drift)
        self._base_input += share[self._group.of_inputs.owner] * (applied - self._base_input)
