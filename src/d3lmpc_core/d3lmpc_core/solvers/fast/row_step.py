"""The row and dual steps of the `fast` solver, for rows that each have a weight and a box."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from d3lmpc_core import _native
from d3lmpc_core.numerics.arrays import Floats, Ints, Layout, Mask
from d3lmpc_core.solvers.stopping import Stopping

# Over-relaxation α. Rows with little weight would ring at the larger value.
_RELAXATION = (1.6, 1.9)
# A gap to a limit that changes by less than this share between two looks will stay.
_STALL_CHANGE = 0.005


class Rates(NamedTuple):
    """`rows[time, k]` are those of input k, and `most[k]` its largest change in their scale."""

    inputs: Layout
    rows: Ints
    most: Floats


class RowStep:
    """Holds the arrays of native/row_step.h, and moves limits that cannot be held.

    `z` lies within the box from `low` to `high`, unless that is soft: then `firmness`, the weight
    on the squared excess, is finite. Each iteration reads `w`, and writes `pull` and `gaps`.
    """

    # Moves a member's rows of `_point` further, where they must lie in more than a box.
    _project: Callable[[int], None] | None = None

    def __init__(
        self,
        rule: Stopping,
        rows: Layout,
        pull: Floats,
        weight: Floats,
        firmness: Floats | float = np.inf,
        rates: Rates | None = None,
    ) -> None:
        self._rule, self._owner, members = rule, rows.owner, len(rows.starts)
        self._full_weight, self._weight, self._shrink = weight, weight.copy(), 1 / (1 + weight)
        self.w, self.z, self.low, self.high = np.zeros((4, rows.size))
        self._multipliers, self._earlier_gap, self._point = np.zeros((3, rows.size))
        self.gaps, self._unsettled = np.zeros((2, members))
        self.yielding: Mask | None = None
        self._given_way: Floats | None = None
        if rates is None:
            no_inputs = Layout(dict.fromkeys(map(str, range(members)), 0))
            rates = Rates(no_inputs, np.zeros((0, 0), dtype=np.int64), np.zeros(0))
        self.kernel = _native.RowStep(
            rule=rule.kernel,
            rows=rows,
            inputs=rates.inputs,
            horizon=len(rates.rows),
            input_rows=rates.rows.T.ravel(),
            most_change=rates.most,
            weight=self._weight,
            shrink=self._shrink,
            relaxation=np.interp(weight, (0.0, 0.5), _RELAXATION),
            leeway=(1 + weight) / (1 + weight + firmness),
            low=self.low,
            high=self.high,
            w=self.w,
            z=self.z,
            pull=pull,
            multipliers=self._multipliers,
            earlier_gap=self._earlier_gap,
            point=self._point,
            gaps=self.gaps,
            unsettled=self._unsettled,
        )

    def start(self, yielding: Mask | None) -> None:
        """Keep the limits' multipliers. The boxes of `yielding` rows may be out of reach."""
        self.kernel.start()
        if self._given_way is not None:
            # These only tell how long it took to give up, and would take as long to unwind.
            self._multipliers[self._given_way != 0] = 0.0
        self.yielding, self._given_way = yielding, None

    def lapse(self, rows: Mask) -> None:
        """Take the weight and the limits off just these rows, for the step that has started."""
        self._weight[:] = self._full_weight * ~rows
        self._shrink[:] = 1 / (1 + self._weight)
        self.low[rows], self.high[rows], self._multipliers[rows] = -np.inf, np.inf, 0.0

    def advance(self) -> None:
        self.kernel.advance(self._project)

    def unsettled(self) -> Floats:
        """For each running member, how far z is from the admissible point nearest to w."""
        self.kernel.measure_unsettled(self._project)
        return self._unsettled

    def unheld(self) -> list[tuple[int, bool]]:
        """Each row whose limit gave way, the worst last, and whether it was the upper limit."""
        if self._given_way is None:
            return []
        # Earlier steps leave the state on a limit only to within the tolerance.
        allowed = 10 * self._rule.tolerance * self._rule.scale[self._owner]
        size = np.abs(self._given_way)
        rows = np.flatnonzero(size > allowed)
        return [(row, self._given_way[row] > 0) for row in rows[np.argsort(size[rows])]]

    def give_way(self, negligible: Floats) -> None:
        """Move each yielding limit that the plan has stopped approaching out to the plan.

        On an infeasible problem ADMM settles at the least gap to the limits. Input limits never
        move, so repeating this ends at the least violation that admissible inputs allow.
        `negligible` has an entry per member.
        """
        if self.yielding is None:
            return
        gap = self.w - self.z
        stalled = np.abs(gap - self._earlier_gap) < _STALL_CHANGE * np.abs(gap)
        stalled &= self.yielding & self._rule.running[self._owner]
        stalled &= np.abs(gap) > negligible[self._owner]
        self._earlier_gap[:] = gap
        above = stalled & (gap > 0) & (self.z >= self.high)
        below = stalled & (gap < 0) & (self.z <= self.low)
        if above.any() or below.any():
            self.high += gap * above
            self.low += gap * below
            before = 0.0 if self._given_way is None else self._given_way
            self._given_way = before + gap * (above | below)
