"""The `fast` solver: accelerated ascent on the limits' multipliers, one block for each subsystem.

Every trajectory is w = Σ_j (P_j x_j + N_j v_j), and in units of the cost N'N is close to the
identity. One iteration is

    row owner i:     the multipliers of its limits, by a small QP that it solves exactly
    column owner j:  v_j -= N_j' (the cost's gradient + the multipliers) / D_j

with a broadcast to the partners before each. The arithmetic is in native/iteration.h.
"""

import zlib
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from d3lmpc_core import _native
from d3lmpc_core.identification.recording import Recording
from d3lmpc_core.messages import Notice
from d3lmpc_core.numerics.arrays import Floats, Layout
from d3lmpc_core.problem.cost_roots import CostRoots
from d3lmpc_core.problem.group import Group
from d3lmpc_core.solvers import stopping
from d3lmpc_core.solvers.contract import Board, Preparation, Solver, StepStart
from d3lmpc_core.solvers.fast.basis import Basis, learn_basis
from d3lmpc_core.solvers.fast.columns import Columns
from d3lmpc_core.solvers.fast.coupling_stack import CouplingStack
from d3lmpc_core.solvers.fast.forecast import Forecast
from d3lmpc_core.solvers.fast.row_stack import RowStack
from d3lmpc_core.solvers.fast.terminal.step import TerminalStep
from d3lmpc_core.solvers.fast.tuning import TUNING

_VOTES = ("uphill", "lagging", "surplus", "objection", "leader", "extent")
# With no partner elsewhere and no deadline, so many iterations make one round.
_AT_ONCE = 20


def prepare(
    group: Group,
    recordings: Mapping[str, Recording],
    costs: Mapping[str, CostRoots],
    columns: Mapping[str, Columns],
) -> Preparation[Solver]:
    return FastSolver(group, (yield from learn_basis(group, columns, recordings, costs)))


class FastSolver:
    """See `Solver` for the methods."""

    def __init__(self, group: Group, basis: Basis) -> None:
        self._group, self._basis, self.figures = group, basis, basis.figures
        self.standing, self.doubts = basis.standing, basis.doubts
        self.held_inputs: Sequence[Notice] = list(basis.held.values())
        single = dict.fromkeys(group.iterating, 1)
        fields = basis.sizes | dict.fromkeys((*stopping.FIELDS, *_VOTES, "data_scale"), single)
        fields |= CouplingStack.fields(group)
        if basis.terminal:
            fields |= TerminalStep.fields(group, basis.terminal)
        # The loads are known only after the last exchange of learning, so they travel with the
        # iterates. They come last, and stay on the board from step to step.
        self.board = board = Board(group, fields | {"load": basis.sizes["v"]})
        self._loads = board.heard("load")
        self._loads[:], board.own("load")[:] = 1.0, basis.columns.loads
        self._initial = board.own("initial")
        self._stopping = rule = stopping.Stopping(group, board)
        self.done, self.converged, self.iterations = rule.done, rule.converged, rule.iterations
        self._limits_changed = False
        self._bind()

    def _bind(self) -> None:
        group, basis, board = self._group, self._basis, self.board
        self.rows = rows = RowStack(group, basis)
        for name in group.members:
            rows.write_metric(name, self._loads)
        self._used_loads = self._loads.copy()
        self._couplings = CouplingStack(group, rows, board) if group.network.couplings else None
        self._forecast = Forecast(group, basis, rows, board) if basis.expected.shape[1] else None
        self._terminal = basis.terminal and TerminalStep(group, basis.terminal, rows, board)
        plan = np.zeros(rows.states.size + rows.inputs.size)
        self._planned_x = plan[: rows.states.size].reshape(rows.states.shape)
        self._planned_u = plan[rows.states.size :].reshape(rows.inputs.shape)
        members = group.members
        of_v = Layout({name: basis.sizes["v"][name] for name in members})
        self._kernel = _native.Iteration(
            rule=self._stopping.kernel,
            settings=TUNING,
            rows=rows.layout,
            shared=rows.shared,
            columns=of_v,
            sums=rows.sums,
            forced=basis.forced,
            free=basis.free,
            step=basis.columns.step,
            metrics=rows.metrics,
            board=board.before("load"),
            initial=board.heard("initial"),
            v=board.heard("v"),
            gradients=board.heard("rows"),
            uphill=board.heard("uphill"),
            lagging=board.heard("lagging"),
            most_lag=np.array([basis.columns.most_lags[of_v[i]].max(initial=1.0) for i in members]),
            divisors=basis.columns.divisors,
            surplus=board.heard("surplus"),
            objection=board.heard("objection"),
            leader=board.heard("leader"),
            extent=board.heard("extent"),
            heard_data_scale=board.heard("data_scale"),
            weight=rows.weight,
            price=rows.price,
            low=rows.low,
            high=rows.high,
            penalty=rows.penalty,
            movable=rows.movable,
            relaxable=rows.relaxable,
            reach=rows.reach,
            per_reach=rows.per_reach,
            per_span=rows.per_span,
            in_cost_units=rows.in_cost_units,
            held=rows.held,
            origin=rows.origin,
            fixed=rows.fixed,
            w=rows.w,
            force=rows.force,
            excess=rows.excess,
            data_scale=basis.data_scale,
            ranks=np.array([zlib.crc32(name.encode()) + 1.0 for name in members]),
            usual=basis.data_scale.copy(),
            planned_rows=np.concatenate([rows.states, rows.inputs], axis=None),
            plan=plan,
        )

    def afresh(self, group: Group) -> "FastSolver":
        """A solver that has learned the same and solved nothing. `group` may have other limits."""
        return FastSolver(group, self._basis)

    def solve(self, start: StepStart) -> Iterator[tuple[str, ...]]:
        if self._limits_changed and not self.rows.refresh_limits():
            self._bind()
        self._limits_changed = False
        kernel, couplings, terminal = self._kernel, self._couplings, self._terminal
        np.logical_not(start.present, self.done)
        kernel.start()
        self._initial[:] = start.initial
        self.rows.begin(start)
        if couplings:
            couplings.post(start)
        if self._forecast:
            self._forecast.post(start)
        yield ("initial", "forecast", "v", "point", "load", "data_scale")

        if self._group.remote_partners and self._loads.tobytes() != self._used_loads.tobytes():
            self._take_loads()
        if couplings:
            couplings.hear(start)
        if self._forecast:
            self._forecast.hear()
        kernel.place()
        if not (terminal or self._group.remote_partners):
            while not kernel.iterate(1 if self._group.settings.realtime else _AT_ONCE):
                yield ("v",)
            return
        while True:
            if terminal:
                yield from terminal.advance_rows(kernel, ~self.done)
            else:
                kernel.advance_rows()
            yield ("rows", "residual", *_VOTES)
            if kernel.advance_columns():
                return
            yield ("v", "scale")

    def _take_loads(self) -> None:
        changed = self._loads != self._used_loads
        for name, claims in self._basis.claims.items():
            if changed[claims.columns].any():
                self.rows.write_metric(name, np.abs(self._loads))
        self._used_loads[:] = self._loads
        self._kernel.metrics_changed()

    def plan(self) -> tuple[Floats, Floats]:
        self._kernel.write_plan()
        return self._planned_x.copy(), self._planned_u.copy()

    def residuals(self) -> Floats:
        return self._stopping.relative_residuals()

    def unheld_limits(self) -> dict[str, str]:
        if not self._kernel.write_excess(TUNING.unheld):
            return {}
        excess = self.rows.excess
        if (box := self.rows.box_without_margins) is not None:
            # A margin that cannot be kept breaks no limit.
            self._kernel.write_plan()
            within = (box[0] <= self._planned_x) & (self._planned_x <= box[1])
            excess[self.rows.states[within]] = 0.0
        unheld = np.flatnonzero(excess)
        # A member's worst comes last, and so gives the name.
        unheld = unheld[np.argsort(np.abs(excess[unheld]))]
        return dict(self.rows.describe(row, bool(excess[row] > 0)) for row in unheld.tolist())

    def operating_drift(self) -> Floats:
        return self._basis.drift

    def limits_changed(self) -> None:
        self._limits_changed = True
