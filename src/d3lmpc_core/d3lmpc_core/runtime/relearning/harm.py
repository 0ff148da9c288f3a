"""Tells whether responses that no longer fit still work, or do harm."""

import numpy as np

from d3lmpc_core.faults.mismatch import MismatchTest
from d3lmpc_core.numerics.arrays import Floats, Mask, stack
from d3lmpc_core.problem.group import Group

# An input swings if it turns back by so many times its dither, or from limit to limit.
_DITHERS, _RANGE = 4.0, 0.9
# So many swings do harm, if each follows the last within so many steps.
_SWINGS, _STEPS_APART = 4, 20


class Harm:
    """They do harm where an input acts the wrong way round, or where the plans keep swinging."""

    def __init__(self, group: Group) -> None:
        self._group = group
        self._dither = stack(
            np.full(group.network.sizes[i].inputs, np.inf) if own is None else own.dither
            for i, own in ((i, group.precautions[i].probing) for i in group.members)
        )
        self.members: Mask = np.zeros(len(group.members), dtype=np.bool_)
        self._extreme: Floats | None = None
        self._direction, self._swings, self._calm = np.zeros((3, len(self._dither)))

    def observe(self, mismatch: MismatchTest, watched: Mask, planned: Floats) -> None:
        """A verdict holds for as long as the mismatch. `planned` are the inputs without dither."""
        group = self._group
        self.members = mismatch.found & (self.members | (watched & mismatch.reversed))
        if not (suspects := mismatch.found & watched & ~self.members).any():
            self._extreme = None
            return
        if self._extreme is None:
            self._extreme, self._direction[:], self._swings[:] = planned, 0.0, 0.0
        span = group.stacked("u_max") - group.stacked("u_min")
        move = np.nan_to_num(planned - self._extreme)
        further = move * self._direction > 0
        swung = ~further & (np.abs(move) > np.minimum(_DITHERS * self._dither, _RANGE * span))
        self._extreme = np.where(further | swung, planned, self._extreme)
        self._direction = np.where(swung, np.sign(move), self._direction)
        self._calm = (self._calm + 1) * ~swung
        self._swings = (self._swings + swung) * (self._calm < _STEPS_APART)
        swinging = group.of_inputs.owner[self._swings >= _SWINGS]
        self.members[swinging] |= suspects[swinging]
