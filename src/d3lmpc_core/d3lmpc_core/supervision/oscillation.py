"""Tells whether a model that no longer fits, or that is new, makes the loop oscillate."""

import numpy as np

from d3lmpc_core.numerics.arrays import Floats, Mask, stack
from d3lmpc_core.problem.group import Group
from d3lmpc_core.supervision.actuators import ActuatorMonitor
from d3lmpc_core.supervision.settings import OSCILLATION


class SwingCounter:
    """Counts the recent swings of each planned input, and follows how they grow."""

    def __init__(self, inputs: int) -> None:
        self._extreme, self.count, self._direction, self._calm = np.zeros((4, inputs))
        # The size of the swing under way, and the largest of the first few.
        self._size, self._first_size = np.zeros((2, inputs))

    @property
    def grown(self) -> Mask:
        return self._size > OSCILLATION.growth * self._first_size

    def restart(self, inputs: Mask, planned: Floats) -> None:
        self._extreme[inputs] = planned[inputs]
        for values in (self.count, self._direction, self._calm, self._size, self._first_size):
            values[inputs] = 0.0

    def observe(self, planned: Floats, least: Floats) -> None:
        move = np.nan_to_num(planned - self._extreme)
        further = move * self._direction > 0
        swung = ~further & (np.abs(move) > least)
        self._extreme = np.where(further | swung, planned, self._extreme)
        self._direction = np.where(swung, np.sign(move), self._direction)
        self._size = np.where(swung, 0.0, self._size) + np.abs(move) * (further | swung)
        self._calm = (self._calm + 1) * ~swung
        self.count = (self.count + swung) * (self._calm < OSCILLATION.steps_apart)
        early = np.maximum(self._first_size, self._size) * (self.count > 0)
        self._first_size = np.where(self.count <= OSCILLATION.first_swings, early, self._first_size)


class OscillationMonitor:
    """Under an alarm, a member `falls_back` if an input is reversed or its plans keep swinging.

    A new model may predict well and yet make the loop unstable, which no node can rehearse. So it
    is on trial, and is `rejected` if the plans swing more and more at a steady set-point.
    """

    def __init__(self, group: Group) -> None:
        self._group, count = group, len(group.members)
        self._dither = stack(
            np.full(group.network.sizes[i].inputs, np.inf) if own is None else own.dither
            for i, own in ((i, group.policies[i].probing) for i in group.members)
        )
        self.falls_back, self.rejected, self._counted = np.zeros((3, count), dtype=np.bool_)
        self._trial_steps = np.zeros(count, dtype=np.int64)
        self._swings, self._setpoints = SwingCounter(group.of_inputs.size), np.zeros(0)
        # Whether `observe` has anything to look at, even with no alarm.
        self.watching = False

    def reset(self, index: int, on_trial: bool = False) -> None:
        self.falls_back[index] = self.rejected[index] = self._counted[index] = False
        if on_trial:
            self._trial_steps[index], self.watching = OSCILLATION.trial_steps, True

    def observe(self, monitor: ActuatorMonitor, watched: Mask, step: int, planned: Floats) -> Mask:
        """`planned` are the inputs without dither. Returns the members that are newly rejected."""
        group, swings, owner = self._group, self._swings, self._group.of_inputs.owner
        new = (self._trial_steps > 0) & ~self.falls_back
        self._trial_steps -= self._trial_steps > 0
        self.falls_back &= monitor.alarms | self.rejected
        self.falls_back |= monitor.alarms & watched & monitor.reversed
        alarmed = monitor.alarms & watched & ~self.falls_back

        swings.restart(~self._counted[owner], planned)
        self._counted = alarmed | new
        span = OSCILLATION.span * (group.stacked("u_max") - group.stacked("u_min"))
        swings.observe(planned, np.minimum(OSCILLATION.dithers * self._dither, span))
        before, self._setpoints = self._setpoints, group.setpoints(step, 1)[0]
        if not np.array_equal(before, self._setpoints):
            swings.count[~alarmed[owner]] = 0

        rejected = new & self._any(swings.grown & (swings.count >= OSCILLATION.swings_on_trial))
        self.rejected |= rejected
        self.falls_back |= rejected | (alarmed & self._any(swings.count >= OSCILLATION.swings))
        self.watching = bool((self._counted | self.falls_back).any())
        return rejected

    def _any(self, inputs: Mask) -> Mask:
        return np.bincount(self._group.of_inputs.owner, inputs, len(self.rejected)) > 0
