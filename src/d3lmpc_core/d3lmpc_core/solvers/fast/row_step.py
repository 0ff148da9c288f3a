"""The row and dual steps of the `fast` solver, for rows that each have a weight and a box."""

import numpy as np

from d3lmpc_core.numerics.arrays import Floats, Ints, Mask
from d3lmpc_core.solvers.fast.rates import Rates
from d3lmpc_core.solvers.stopping import Stopping

# Over-relaxation α. Rows with little weight would ring at the larger value.
_RELAXATION = (1.6, 1.9)
# A gap to a limit that changes by less than this share between two looks will stay.
_STALL_CHANGE = 0.005
# Multipliers grow without bound while a limit cannot be held, so the warm start caps them.
_MULTIPLIER_CAP = 30.0


class RowStep:
    """With t = z + λ:  t += α (w - z),  then z = clip(t / (1 + weight)).

    `z` lies within its box, unless that is soft: then `firmness`, the weight on the squared excess,
    is finite. `owner` gives each row's member.
    """

    def __init__(
        self, rule: Stopping, owner: Ints, weight: Floats, firmness: Floats | float = np.inf
    ) -> None:
        self._rule, self._owner, self._weight = rule, owner, weight
        self._full_weight = weight
        # The soft rows, and the share of an excess that each keeps.
        self._soft = np.flatnonzero(np.isfinite(firmness))
        self._leeway = ((1 + weight) / (1 + weight + firmness))[self._soft]
        self._counts = np.bincount(owner)
        self._shrink = 1 / (1 + weight)
        self.z, self._t, self._multipliers, self._low, self._high = np.zeros((5, len(weight)))
        self._yielding: Mask | None = None
        self._rates: Rates | None = None
        self._given_way: Floats | None = None
        self._w = self._earlier_gap = self.z
        self._relaxation = self._alpha = np.interp(weight, (0.0, 0.5), _RELAXATION)
        self._everyone = True
        self._fresh = True
        self._all_rows: Mask = np.ones(len(weight), dtype=np.bool_)
        self.running = self._all_rows

    def start(
        self, low: Floats, high: Floats, yielding: Mask | None, rates: Rates | None = None
    ) -> None:
        """Keep the limits' multipliers. The boxes of `yielding` rows may be out of reach."""
        multipliers, scale = self._t - self.z / self._shrink, self._rule.scale
        largest = np.abs(multipliers).max()
        if not largest < np.inf:
            multipliers[:] = self.z[:] = self._t[:] = 0.0
        elif largest > _MULTIPLIER_CAP * scale.min():
            cap = (_MULTIPLIER_CAP * scale).repeat(self._counts)
            multipliers = np.minimum(np.maximum(multipliers, -cap), cap)
        if self._given_way is not None:
            # These only tell how long it took to give up, and would take as long to unwind.
            multipliers[self._given_way != 0] = 0.0
        self._multipliers = multipliers
        self._low, self._high, self._yielding = low, high, yielding
        self._rates, self._given_way, self._fresh = rates, None, True
        self.members_stopped()

    def lapse(self, rows: Mask) -> None:
        """Take the weight and the limits off just these rows, for the step that has started."""
        self._weight = self._full_weight * ~rows
        self._shrink = 1 / (1 + self._weight)
        self._low = np.where(rows, -np.inf, self._low)
        self._high = np.where(rows, np.inf, self._high)
        self._multipliers[rows] = 0.0

    def members_stopped(self) -> None:
        self._everyone = self._rule.everyone
        if self._everyone:
            self.running, self._relaxation = self._all_rows, self._alpha
        else:
            self.running = self._rule.running.repeat(self._counts)
            self._relaxation = self._alpha * self.running

    def advance(self, w: Floats, pull: Floats) -> Floats:
        """Follow the rows' values `w`. Write z - λ - w into `pull`, and return w - z as it was."""
        z, t = self.z, self._t
        if self._fresh:
            self._fresh = False
            # Guess the multipliers as the cost's gradient, plus those that the limits had.
            z[:] = w
            self._confine(z)
            np.add(w + self._weight * z, self._multipliers, out=t)
            gap = self._earlier_gap = w - z
        else:
            gap = w - z
            t += self._relaxation * gap
        np.multiply(t, self._shrink, out=z)
        self._confine(z)
        reflected = z + z
        reflected -= t
        np.subtract(reflected, w, out=pull, where=self._everyone or self.running)
        self._w = w
        return gap

    def unsettled(self) -> Floats:
        """How far z is from the admissible point nearest to w.

        This goes to zero even on an infeasible problem, but not while a multiplier unwinds.
        """
        nearest = self._w.copy()
        self._confine(nearest)
        nearest[self._soft] = self._w[self._soft]
        return np.abs(nearest - self.z)

    def unheld(self) -> list[tuple[int, bool]]:
        """Each row whose limit gave way, the worst last, and whether it was the upper limit."""
        if self._given_way is None:
            return []
        # Earlier steps leave the state on a limit only to within the tolerance.
        allowed = 10 * self._rule.tolerance * self._rule.scale[self._owner]
        size = np.abs(self._given_way)
        rows = np.flatnonzero(size > allowed)
        return [(row, self._given_way[row] > 0) for row in rows[np.argsort(size[rows])]]

    def _confine(self, z: Floats) -> None:
        loose = z[self._soft] if len(self._soft) else None
        inputs = z.take(self._rates.rows) if self._rates else None
        np.minimum(np.maximum(z, self._low, out=z), self._high, out=z)
        if self._rates and inputs is not None:
            self._rates.confine(z, inputs, self._low, self._high)
        if loose is not None:
            z[self._soft] += self._leeway * (loose - z[self._soft])

    def give_way(self, negligible: Floats) -> None:
        """Move each yielding limit that the plan has stopped approaching out to the plan.

        On an infeasible problem ADMM settles at the least gap to the limits. Input limits never
        move, so repeating this ends at the least violation that admissible inputs allow.
        `negligible` has an entry per member.
        """
        if self._yielding is None:
            return
        gap = self._w - self.z
        stalled = np.abs(gap - self._earlier_gap) < _STALL_CHANGE * np.abs(gap)
        stalled &= self._yielding & self.running & (np.abs(gap) > negligible[self._owner])
        self._earlier_gap = gap
        above = stalled & (gap > 0) & (self.z >= self._high)
        below = stalled & (gap < 0) & (self.z <= self._low)
        if above.any() or below.any():
            self._high, self._low = self._high + gap * above, self._low + gap * below
            before = 0.0 if self._given_way is None else self._given_way
            self._given_way = before + gap * (above | below)
