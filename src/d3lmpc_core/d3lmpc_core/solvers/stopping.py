"""The distributed stopping rule."""

import math

import numpy as np

from d3lmpc_core import _native
from d3lmpc_core.numerics.arrays import Floats, Mask
from d3lmpc_core.problem.group import Group
from d3lmpc_core.solvers.contract import Board

FIELDS = ("residual", "scale")
# No step lasts for more iterations than the kernel can count.
_MOST_ITERATIONS = 2**30


class Stopping:
    """A member stops when its own and its partners' residuals are small beside the signals.

    The size of the signals spreads from partner to partner, so the rule has no absolute
    threshold. A member far from a disturbance sees no residual until the effect arrives, so
    all do a few iterations first: more for a tighter tolerance, as effects fade with distance.

    In each iteration a solver writes the running members' `residual`, raises their `scale` to the
    size of their own signals, and calls the kernel's `post` and `decide`.
    """

    def __init__(self, group: Group, board: Board) -> None:
        self.tolerance, count = group.settings.tolerance, len(group.members)
        self.done: Mask = np.ones(count, dtype=np.bool_)
        self.converged: Mask = np.zeros(count, dtype=np.bool_)
        self.iterations = np.zeros(count, dtype=np.int64)
        self.scale, self.residual, self._posted = np.zeros((3, count))
        self.kernel = _native.Stopping(
            least=max(2, math.ceil(-math.log10(self.tolerance) / 2 - 1e-9)),
            most=min(group.settings.max_iterations, _MOST_ITERATIONS),
            tolerance=self.tolerance,
            partners=group.largest_among_partners,
            done=self.done,
            converged=self.converged,
            iterations=self.iterations,
            scale=self.scale,
            residual=self.residual,
            posted=self._posted,
            heard_residuals=board.heard("residual"),
            heard_scales=board.heard("scale"),
        )

    def start(self, present: Mask) -> None:
        np.logical_not(present, self.done)
        self.kernel.start()

    @property
    def running(self) -> Mask:
        return ~self.done

    def relative_residuals(self) -> Floats:
        return self._posted / np.where(self.scale > 0, self.scale, 1.0)
