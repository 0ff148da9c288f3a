"""The members' extended states, and the operating point that plans are made about."""

import numpy as np

from d3lmpc_core.data.angles import whole_turns
from d3lmpc_core.faults.sentry import Belief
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
        self._of_data = self._base.copy(), inputs, self._drift.copy()
        self._memory = self._base.copy()
        # The extended state and the drift before the last transition, and that transition's share.
        self._earlier: tuple[Floats, Floats, Floats]
        self._earlier = self._memory, self._drift, np.zeros(len(self._base))
        self._step: int | None = None
        self._was_known = np.zeros(len(group.members), dtype=np.bool_)
        self._takes_over = np.array([len(group.objectives[i].u_start) > 0 for i in group.members])
        self._angles = group.angles[group.states_in_measured]
        # These start from their first reading, as if at rest: the data do not tell the load that a
        # plant is taken over under, or the turn that an angle is on.
        has_angles = np.logical_or.reduceat(self._angles, group.of_states.starts)
        self._unanchored = (self._takes_over | has_angles) & settings.offset_free
        self.setpoints_changed()

    def take_over(self, earlier: "OperatingPoint") -> None:
        """Go on from another of the same group. What that has followed holds for any responses."""
        self._memory, self._step = earlier._memory, earlier._step
        self._was_known, self._unanchored = earlier._was_known, earlier._unanchored
        if self._group.settings.offset_free:
            self._base, self._base_input = earlier._base, earlier._base_input
            self._drift, self._earlier = earlier._drift, earlier._earlier

    def setpoints_changed(self) -> None:
        self._setpoint = self._group.stacked("setpoint")
        self._has_reference = self._group.settings.offset_free or bool(self._setpoint.any())

    def observe(
        self, step: int, belief: Belief, present: Mask, last_input: Floats, was_applied: bool
    ) -> StepStart:
        """`last_input` answered the step before, or if none `was_applied`, is `first_inputs`."""
        following, measured = self._group.settings.offset_free, belief.x
        if len(self._memory) == len(measured) and not following:
            memory = measured
        else:
            memory = self._advance(step, belief, last_input, was_applied)
        self._memory, self._step, self._was_known = memory, step, belief.known

        initial = np.array([memory - self._base, self._drift])
        base = None if self._at_origin else (self._base[self._states_now], self._base_input.copy())
        if self._angles.any():
            base = self._turn_to_setpoints(step, initial[0], base)
        initial *= present[self._owner]
        steady_input = self._base_input * following
        return StepStart(
            step=step,
            present=present,
            initial=initial.take(self._by_member),
            base=base,
            reference=(self._setpoint, steady_input) if self._has_reference else None,
            previous_input=last_input,
        )

    def _advance(self, step: int, belief: Belief, last_input: Floats, was_applied: bool) -> Floats:
        """The new extended state. The operating point follows the transition to it."""
        following, measured = self._group.settings.offset_free, belief.x
        continuing = belief.known & self._was_known & (self._step == step - 1)
        if belief.corrected is not None:
            self._correct(belief.corrected)
        if belief.misled is not None:
            continuing &= ~belief.misled
            self._move_to(belief.misled, *self._of_data)
        before = self._memory
        shifted = [before[len(measured) : self._split], measured]
        if self._lags[1]:
            shifted += [before[self._split + len(last_input) :], last_input]
        memory = np.concatenate(shifted)
        if not continuing.all():
            # After a gap, the best guess of the past is the present; at first, the steady input.
            own = self._takes_over[self._group.of_inputs.owner] | was_applied | (not following)
            past_input = np.where(own, last_input, self._base_input)
            restarted = [measured] * self._lags[0] + [past_input] * self._lags[1]
            if (anchoring := self._unanchored & belief.known).any():
                self._move_to(anchoring, np.concatenate(restarted), past_input, 0 * self._drift)
                self._unanchored &= ~anchoring
            if self._group.settings.delay:
                restarted[-1] = last_input
            memory = np.where(continuing[self._owner], memory, np.concatenate(restarted))
        if following:
            share: Floats = np.where(continuing, _FOLLOWING, 0.0)
            self._earlier = before, self._drift, share[self._owner]
            self._base += share[self._owner] * (before - self._base)
            self._base_input += share[self._group.of_inputs.owner] * (last_input - self._base_input)
            self._follow_drift(memory)
        return memory

    def _follow_drift(self, after: Floats) -> None:
        before, drift, share = self._earlier
        self._drift = drift + share * ((after - before) * self._drifts - drift)

    def _correct(self, readings: Floats) -> None:
        """Take the last transition again, as if it had led to these readings."""
        glitched = ~np.isnan(readings)
        self._memory[self._now[glitched]] = readings[glitched]
        if self._group.settings.offset_free:
            self._follow_drift(self._memory)

    def _move_to(self, members: Mask, base: Floats, steady_input: Floats, drift: Floats) -> None:
        self._base = np.where(members[self._owner], base, self._base)
        self._drift = np.where(members[self._owner], drift, self._drift)
        of_inputs = members[self._group.of_inputs.owner]
        self._base_input = np.where(of_inputs, steady_input, self._base_input)

    def _turn_to_setpoints(
        self, step: int, deviation: Floats, base: tuple[Floats, Floats] | None
    ) -> tuple[Floats, Floats] | None:
        """Plan each angle on the turn of its set-point, which is the short way round."""
        group = self._group
        setpoints = group.setpoints(step, 1)[0] if group.previewing else self._setpoint
        turns = whole_turns(self._memory[self._states_now] - setpoints) * self._angles
        if base is not None and group.settings.offset_free:
            return base[0] - turns, base[1]
        for lag in range(self._lags[0]):
            deviation[group.states_in_measured + lag * group.of_measured.size] -= turns
        return base
