"""Tells whether responses that no longer fit, or that are new, do harm."""

import numpy as np

from d3lmpc_core.numerics.arrays import Floats, Mask, stack
from d3lmpc_core.problem.group import Group
from d3lmpc_core.supervision.actuators import ActuatorMonitor

# An input swings if it turns back by so many times its dither, or from limit to limit.
_DITHERS, _RANGE = 4.0, 0.9
# Swings belong together if each follows the last within so many steps.
_STEPS_APART = 25
# So many do harm under a mismatch. Those of new responses must also have grown by this factor.
_SWINGS, _SWINGS_IF_NEW, _GROWTH = 4, 6, 2.0
# For so many steps responses count as new.
_TRIAL_STEPS = 500


class SwingCounter:
    """Counts the recent swings of each planned input, and follows how they grow."""

    def __init__(self, planned: Floats) -> None:
        self._extreme = planned
        self.count, self._direction, self._calm = np.zeros((3, len(planned)))
        # The size of the swing under way, and the largest of the first three.
        self._size, self._first_size = np.zeros((2, len(planned)))

    @property
    def grown(self) -> Mask:
        return self._size > _GROWTH * self._first_size

    def observe(self, planned: Floats, least: Floats) -> None:
        move = np.nan_to_num(planned - self._extreme)
        further = move * self._direction > 0
        swung = ~further & (np.abs(move) > least)
        self._extreme = np.where(further | swung, planned, self._extreme)
        self._direction = np.where(swung, np.sign(move), self._direction)
        self._size = np.where(swung, 0.0, self._size) + np.abs(move) * (further | swung)
        self._calm = (self._calm + 1) * ~swung
        self.count = (self.count + swung) * (self._calm < _STEPS_APART)
        early = np.maximum(self._first_size, self._size) * (self.count > 0)
        self._first_size = np.where(self.count <= 3, early, self._first_size)


class OscillationMonitor:
    """Old responses do harm where an input is reversed, or where the plans keep swinging.

    New ones may predict well and yet make the loop unstable, which no node can rehearse. So they
    are on probation, and are `disproved` if the plans swing more and more at a steady set-point.
    """

    def __init__(self, group: Group) -> None:
        self._group = group
        self._dither = stack(
            np.full(group.network.sizes[i].inputs, np.inf) if own is None else own.dither
            for i, own in ((i, group.policies[i].probing) for i in group.members)
        )
        self.members, self.disproved = np.zeros((2, len(group.members)), dtype=np.bool_)
        self._trial_steps = np.zeros(len(group.members), dtype=np.int64)
        self._swings: SwingCounter | None = None
        self._setpoints = np.zeros(0)
        # Whether `observe` has anything to look at, even with no mismatch.
        self.watching = False

    def reset(self, index: int, on_trial: bool = False) -> None:
        self.members[index] = self.disproved[index] = False
        if on_trial:
            self._trial_steps[index], self._swings, self.watching = _TRIAL_STEPS, None, True

    def observe(self, mismatch: ActuatorMonitor, watched: Mask, step: int, planned: Floats) -> Mask:
        """`planned` are the inputs without dither. Returns the members that are newly disproved."""
        group, new = self._group, (self._trial_steps > 0) & ~self.members
        self._trial_steps -= self._trial_steps > 0
        self.members &= mismatch.found | self.disproved
        self.members |= mismatch.found & watched & mismatch.reversed
        suspects = mismatch.found & watched & ~self.members
        self.watching = bool(new.any() or self.members.any())
        before, self._setpoints = self._setpoints, group.setpoints(step, 1)[0]
        if self._swings is None or not (suspects.any() or new.any()):
            self._swings = SwingCounter(planned)
        span = group.stacked("u_max") - group.stacked("u_min")
        self._swings.observe(planned, np.minimum(_DITHERS * self._dither, _RANGE * span))
        if not np.array_equal(before, self._setpoints) and not suspects.any():
            self._swings.count[:] = 0

        swings = self._swings
        disproved = new & self._any(swings.grown & (swings.count >= _SWINGS_IF_NEW))
        self.disproved |= disproved
        self.members |= disproved | (suspects & self._any(swings.count >= _SWINGS))
        return disproved

    def _any(self, inputs: Mask) -> Mask:
        return np.bincount(self._group.of_inputs.owner, inputs, len(self.members)) > 0
