"""The distributed stopping rule."""

import math

import numpy as np

from d3lmpc_core.numerics.arrays import Floats, Mask
from d3lmpc_core.problem.group import Group
from d3lmpc_core.solvers.contract import Board

FIELDS = ("residual", "scale")
# Smaller numbers lose their digits, so no tolerance could be met among them.
_UNDERFLOW = np.finfo(np.float64).tiny


class Stopping:
    """A member stops when its own and its partners' residuals are small beside the signals.

    The size of the signals spreads from partner to partner, so the rule has no absolute
    threshold. A member far from a disturbance sees no residual until the effect arrives, so
    all do a few iterations first: more for a tighter tolerance, as effects fade with distance.
    """

    def __init__(self, group: Group, board: Board) -> None:
        self._group, self.tolerance = group, group.settings.tolerance
        self._least = max(2, math.ceil(-math.log10(self.tolerance) / 2 - 1e-9))
        self._most = group.settings.max_iterations
        self._own_residual, self._own_scale = (board.own(field) for field in FIELDS)
        self._residuals, self._scales = (board.heard(field) for field in FIELDS)
        count = len(group.members)
        self.done: Mask = np.ones(count, dtype=np.bool_)
        self.converged: Mask = np.zeros(count, dtype=np.bool_)
        self.iterations = np.zeros(count, dtype=np.int64)
        self.scale, self._residual = np.zeros((2, count))
        self.running: Mask = ~self.done
        self.remaining = self._count = 0

    def start(self, present: Mask) -> None:
        np.logical_not(present, out=self.done)
        self.running = present.copy()
        self.remaining = int(np.count_nonzero(present))
        self.converged[:] = False
        self.iterations[:] = self._count = 0

    @property
    def everyone(self) -> bool:
        return self.remaining == len(self.running)

    def witness(self, sizes: Floats) -> None:
        """Take note of the size of each member's own signals."""
        np.maximum(self.scale, sizes, out=self.scale, where=self.running)

    def post(self, residual: Floats) -> None:
        """Put the running members' residuals on the board. Yield "residual" next."""
        # One that has stopped can improve no further, and must not keep its partners going.
        np.multiply(residual, self.running, out=self._own_residual)
        np.copyto(self._residual, residual, where=self.running)

    def decide(self) -> bool:
        """Count an iteration, and say whether any member stops with it. Yield "scale" next."""
        self._count += 1
        self.iterations += self.running
        if self._count > 1:
            self.witness(self._group.largest_among_partners(self._scales))
        self._own_scale[:] = self.scale
        if self._count < min(self._least, self._most):
            return False
        residual = self._group.largest_among_partners(self._residuals)
        settled = (residual <= self.tolerance * self.scale + _UNDERFLOW) & self.running
        stopping = self.running if self._count >= self._most else settled
        stopped = int(np.count_nonzero(stopping))
        if stopped:
            if self._count >= self._least:
                self.converged |= settled
            self.done |= stopping
            self.running = ~self.done
            self.remaining -= stopped
        return stopped > 0

    def relative_residuals(self) -> Floats:
        return self._residual / np.where(self.scale > 0, self.scale, 1.0)
