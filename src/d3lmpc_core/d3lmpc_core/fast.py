"""The `fast` solver: linearised ADMM on trajectories.

Every trajectory is w = Σ_j (P_j x_j + N_j v_j), and N'N is close to the identity. With
t = z + λ, one iteration is

    row owner i:     t_i += α (w_i - z_i);   z_i = prox of its cost and limits at t_i
    column owner j:  v_j += N_j' (2 z - t - w) / D_j

with a broadcast to the partners before each.
"""

from collections.abc import Iterator, Mapping

import numpy as np

from d3lmpc_core import stopping
from d3lmpc_core.arrays import Floats
from d3lmpc_core.basis import Basis, learn_basis
from d3lmpc_core.group import Group
from d3lmpc_core.recording import Recording
from d3lmpc_core.responses import CostRoots
from d3lmpc_core.row_stack import RowStack
from d3lmpc_core.solver import Board, Preparation, Situation, Solver

_RELAXATION = 1.8
# A gap to a state limit that changes by less than this share in so many iterations will stay.
_STALL_ITERATIONS = 10
_STALL_CHANGE = 0.005
# Multipliers grow without bound while a limit cannot be held, so the warm start caps them.
_MULTIPLIER_CAP = 30.0


def prepare(
    group: Group, recordings: Mapping[str, Recording], costs: Mapping[str, CostRoots]
) -> Preparation[Solver]:
    return FastSolver(group, (yield from learn_basis(group, recordings, costs)))


class FastSolver:
    """See `Solver` for the methods."""

    def __init__(self, group: Group, basis: Basis) -> None:
        self._group, self._basis = group, basis
        self._rows = rows = RowStack(group, basis)
        single = dict.fromkeys(group.iterating, 1)
        self.board = Board(group, basis.sizes | dict.fromkeys(stopping.FIELDS, single))
        self._stopping = rule = stopping.Stopping(group, self.board)
        self.done, self.converged, self.iterations = rule.done, rule.converged, rule.iterations
        self.findings = basis.findings

        self._shrink = 1 / (1 + rows.weight)
        self._v_owner = self.board.layouts["v"].owner[: len(self.board.own("v"))]
        width = np.array([group.network.sizes[name].inputs for name in group.members])
        later = np.arange(len(self._v_owner)) + width[self._v_owner]
        self._v_later = np.minimum(later, len(later) - 1)
        self._v_has_later = (later < len(later)) & (self._v_owner[self._v_later] == self._v_owner)

        self._v = np.zeros(len(self._v_owner))
        self._t, self._z = np.zeros((2, rows.layout.size))
        self._reference: tuple[Floats, Floats] | None = None
        self._given_way: Floats | None = None

    def solve(self, situation: Situation) -> Iterator[tuple[str, ...]]:
        basis, rows, rule, board = self._basis, self._rows, self._stopping, self.board
        starts, owner = rows.layout.starts, rows.layout.owner
        own_v, all_v = board.own("v"), board.heard("v")
        own_rows, all_rows = board.own("rows"), board.heard("rows")
        multipliers = self._warm_start(situation)
        self._reference, self._given_way = situation.reference, None
        low, high = rows.bounds(situation)
        rule.start(situation.present)
        running_rows, running_v = rule.running[owner], rule.running[self._v_owner]
        v = self._v

        board.buffer[:] = 0.0
        board.own("initial")[:] = situation.initial
        own_v[:] = v
        # Until the first round is in, the best plan is the last one, a step on.
        self._z = self._z[rows.later]
        self._t = self._z * (1 + rows.weight) + multipliers
        yield ("initial", "v")

        fixed = basis.forced @ board.heard("initial")
        if situation.base is not None or situation.reference is not None:
            fixed += rows.held(situation.base) - rows.held(situation.reference)
        w = fixed + basis.free @ all_v
        t = self._t = w + rows.weight * np.minimum(np.maximum(w, low), high) + multipliers
        z = self._z = np.minimum(np.maximum(t * self._shrink, low), high)
        rule.scale = np.maximum.reduceat(np.maximum(np.abs(fixed), np.abs(z)), starts)
        rule.scale *= rule.running
        gap, earlier_gap = w - z, np.zeros(len(w))
        relaxation = _RELAXATION * running_rows

        iteration = 1
        while True:
            np.copyto(own_rows, z + z - t - w, where=running_rows)
            rule.post(np.maximum.reduceat(np.abs(gap), starts))
            yield ("rows", "residual")

            np.add(v, basis.step @ all_rows, out=v, where=running_v)
            if rule.decide():
                if not rule.remaining:
                    own_v[:] = v
                    return
                running_rows, running_v = rule.running[owner], rule.running[self._v_owner]
                relaxation = _RELAXATION * running_rows
            own_v[:] = v
            yield ("v", "scale")

            iteration += 1
            w = basis.free @ all_v
            w += fixed
            gap = w - z
            t += relaxation * gap
            if rows.limits_states and iteration % _STALL_ITERATIONS == 0:
                self._give_way(gap * running_rows, earlier_gap, low, high)
                earlier_gap = gap
            np.multiply(t, self._shrink, out=z)
            np.minimum(np.maximum(z, low, out=z), high, out=z)

    def _warm_start(self, situation: Situation) -> Floats:
        """Shift v by a step, and return the limits' multipliers shifted likewise."""
        rows, rule = self._rows, self._stopping
        multipliers = (self._t - self._z * (1 + rows.weight))[rows.later]
        if rows.limits_states:
            cap = _MULTIPLIER_CAP * rule.scale[rows.layout.owner]
            multipliers = multipliers.clip(-cap, cap)
        self._v = self._v[self._v_later] * self._v_has_later * situation.present[self._v_owner]
        if not np.isfinite(multipliers.sum() + self._v.sum()):
            self._v[:] = multipliers[:] = 0.0
        return multipliers

    def _give_way(self, gap: Floats, earlier_gap: Floats, low: Floats, high: Floats) -> None:
        """Move each state limit that the plan has stopped approaching out to the plan.

        On an infeasible problem ADMM settles at the least gap to the limits. Input limits never
        move, so repeating this ends at the least violation that admissible inputs allow.
        """
        rows = self._rows
        small = self._group.settings.tolerance * self._stopping.scale[rows.layout.owner] / 4
        stalled = np.abs(gap - earlier_gap) < _STALL_CHANGE * np.abs(gap)
        stalled &= rows.on_states & (np.abs(gap) > small)
        above, below = (
            stalled & (gap > 0) & (self._z >= high),
            stalled & (gap < 0) & (self._z <= low),
        )
        if above.any() or below.any():
            high += gap * above
            low += gap * below
            before = 0.0 if self._given_way is None else self._given_way
            self._given_way = before + gap * (above | below)

    def plan(self) -> tuple[Floats, Floats]:
        values = self._z / self._rows.scale
        x, u = values.take(self._rows.states), values.take(self._rows.inputs)
        return (
            (x, u) if self._reference is None else (x + self._reference[0], u + self._reference[1])
        )

    def residuals(self) -> Floats:
        return self._stopping.relative_residuals()

    def unheld_limits(self) -> dict[str, str]:
        if self._given_way is None:
            return {}
        # Earlier steps leave the state on a limit only to within the tolerance.
        allowed = 10 * self._group.settings.tolerance * self._stopping.scale
        size = np.abs(self._given_way)
        unheld = np.flatnonzero(size > allowed[self._rows.layout.owner])
        worst_last = unheld[np.argsort(size[unheld])]
        return dict(self._rows.describe(row, self._given_way[row] > 0) for row in worst_last)

    def operating_drift(self) -> Floats:
        return self._basis.drift

    def limits_changed(self) -> None:
        self._rows.refresh_limits()
