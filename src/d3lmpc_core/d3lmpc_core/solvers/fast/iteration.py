"""The `fast` solver: linearised ADMM on trajectories.

Every trajectory is w = Σ_j (P_j x_j + N_j v_j), and N'N is close to the identity. One iteration is

    row owner i:     z_i, λ_i from w_i, by the prox of its cost and limits
    column owner j:  v_j += N_j' (z - λ - w) / D_j

with a broadcast to the partners before each. The arithmetic is in native/iteration.c.
"""

import itertools
from collections.abc import Iterator, Mapping

import numpy as np

from d3lmpc_core import _native
from d3lmpc_core.data.recording import Recording
from d3lmpc_core.numerics.arrays import Floats, Layout
from d3lmpc_core.problem.cost_roots import CostRoots
from d3lmpc_core.problem.group import Group
from d3lmpc_core.solvers import stopping
from d3lmpc_core.solvers.contract import Board, Preparation, Solver, StepStart
from d3lmpc_core.solvers.fast.basis import Basis, learn_basis
from d3lmpc_core.solvers.fast.columns import learn_columns
from d3lmpc_core.solvers.fast.coupling_stack import CouplingStack
from d3lmpc_core.solvers.fast.row_stack import RowStack
from d3lmpc_core.solvers.fast.row_step import RowStep
from d3lmpc_core.solvers.fast.terminal.step import TerminalStep

# Look for limits that cannot be held after every so many iterations. Terminal constraints
# converge slowly even where they can be met, so they get longer.
_LOOK_ITERATIONS = 10
_TERMINAL_LOOK_ITERATIONS = 100
# A gap counts as final once all around is settled to within this share of it.
_SETTLED = 0.1
# After so many looks, a member whose limit has given way is in a hurry to stop.
_PATIENT_LOOKS = 50
# The least and greatest factor on the residual of a member that has a coupling.
_COUPLED_STRICTNESS = 4.0, 40.0


def prepare(
    group: Group, recordings: Mapping[str, Recording], costs: Mapping[str, CostRoots]
) -> Preparation[Solver]:
    columns = {}
    for name in group.members:
        columns[name] = learn_columns(group.network, name, recordings, costs, group.settings)
        yield None
    basis = yield from learn_basis(group, columns, recordings, costs)
    return FastSolver(group, basis, np.array([own.scale for own in columns.values()]))


class FastSolver:
    """See `Solver` for the methods."""

    def __init__(self, group: Group, basis: Basis, data_scale: Floats) -> None:
        """`data_scale` is the size of each member's recorded states, in units of its cost."""
        self._group, self._basis, self._data_scale = group, basis, data_scale
        self._rows = rows = RowStack(group, basis)
        single = dict.fromkeys(group.iterating, 1)
        fields = basis.sizes | dict.fromkeys((*stopping.FIELDS, "unsettled"), single)
        self.board = board = Board(group, fields | CouplingStack.fields(group))
        self._couplings = CouplingStack(group, rows, board) if group.network.couplings else None
        self._stopping = rule = stopping.Stopping(group, board)
        self.done, self.converged, self.iterations = rule.done, rule.converged, rule.iterations
        self.figures = basis.figures
        self._initial, self._pull = board.own("initial"), board.own("rows")
        self._row_step = RowStep(
            rule, rows.layout, self._pull, rows.weight, rows.firmness, rows.rates
        )
        self._terminal = basis.terminal and TerminalStep(
            group, basis.terminal, rows.states[-1], board, rule
        )

        self._row_steps = [self._row_step, *([self._terminal.row_step] if self._terminal else [])]
        plain = group.settings.terminal in ("none", "tail")
        self._look = _LOOK_ITERATIONS if plain else _TERMINAL_LOOK_ITERATIONS
        self._reference: tuple[Floats, Floats] | None = None

        self._fixed, plan = (
            np.zeros(rows.layout.size),
            np.zeros(rows.states.size + rows.inputs.size),
        )
        self._planned_x = plan[: rows.states.size].reshape(rows.states.shape)
        self._planned_u = plan[rows.states.size :].reshape(rows.inputs.shape)
        self._kernel = _native.Iteration(
            row_step=self._row_step.kernel,
            columns=Layout({name: basis.sizes["v"][name] for name in group.members}),
            forced=basis.forced,
            free=basis.free,
            step=basis.step,
            board=board.buffer,
            initial=board.heard("initial"),
            v=board.heard("v"),
            pulls=board.heard("rows"),
            fixed=self._fixed,
            row_scale=rows.scale,
            # The tail's rows sum up many steps, so they would overstate the size of the signals.
            # Every row counts for a little, or its rounding would keep a plant at rest iterating.
            in_cost_units=np.maximum(np.sqrt(rows.weight) * rows.in_horizon, 1e-9),
            data_scale=data_scale.astype(np.float64),
            usual=data_scale.astype(np.float64),
            planned_rows=np.concatenate([rows.states, rows.inputs], axis=None),
            plan=plan,
        )

    def afresh(self, group: Group) -> "FastSolver":
        """A solver that has learned the same and solved nothing. `group` may have other limits."""
        solver = FastSolver(group, self._basis, self._data_scale)
        solver.limits_changed()
        return solver

    def solve(self, start: StepStart) -> Iterator[tuple[str, ...]]:
        kernel, rows, row_step, terminal = self._kernel, self._rows, self._row_step, self._terminal
        rule, couplings, look = self._stopping, self._couplings, self._look
        origin, self._reference = rows.origin(start)
        rule.start(start.present)
        kernel.choose_warm_start()
        row_step.start(rows.yielding)
        rows.write_bounds(start, origin, row_step.low, row_step.high)
        if terminal:
            terminal.start()
        kernel.clear_board()
        self._initial[:] = start.initial
        if couplings:
            couplings.post(start)
        yield ("initial", "v", "point")

        kernel.force()
        if start.base is not None or self._reference is not None:
            self._fixed += rows.held(start.base) - origin
        if couplings:
            row_step.lapse(couplings.add_sums(self._fixed))
        for iteration in itertools.count(1):
            kernel.advance_rows()
            of_faces = (yield from terminal.iterate(row_step.w, self._pull)) if terminal else None
            # Nobody stops after the first iteration.
            if iteration > 1:
                if couplings or iteration > look * _PATIENT_LOOKS:
                    np.multiply(row_step.gaps, self._strictness(iteration), out=rule.residual)
                if of_faces is not None:
                    np.maximum(rule.residual, of_faces, out=rule.residual)
                rule.kernel.post()
            looking = iteration % look == 0
            if iteration == 1 or looking:
                kernel.witness()
            if looking:
                self._post_unsettled()
            yield ("rows", "residual", "unsettled")

            if looking and (terminal or row_step.yielding is not None):
                self._give_way(iteration)
            if rule.kernel.decide():
                return
            kernel.advance_columns()
            yield ("v", "scale")

    def _strictness(self, iteration: int) -> Floats:
        """A factor on each member's residual. It shrinks for one whose limit has given way.

        Its multipliers have grown large, and take ever longer to settle. That would only refine
        how the violation is shared, and hardly move the input.
        """
        factor = np.ones(len(self._group.members))
        if self._couplings:
            # The longer it takes to agree on a coupling, the more error a residual hides.
            factor[self._couplings.coupled] = np.clip(iteration / 10, *_COUPLED_STRICTNESS)
        if iteration > (patience := self._look * _PATIENT_LOOKS):
            given_way = [self._rows.layout.owner[row] for row, _ in self._row_step.unheld()]
            factor[given_way] = (patience / iteration) ** 4
        return factor

    def _post_unsettled(self) -> None:
        unsettled = self._row_step.unsettled()
        if self._terminal:
            unsettled = np.maximum(unsettled, self._terminal.row_step.unsettled())
        np.copyto(self.board.own("unsettled"), unsettled, where=self._stopping.running)

    def _give_way(self, iteration: int) -> None:
        board, rule = self.board, self._stopping
        # The residual of a partner that has stopped is zero.
        unsettled = np.minimum(board.heard("unsettled"), board.heard("residual"))
        around = self._group.largest_among_partners(unsettled) / _SETTLED
        negligible = rule.tolerance * rule.scale / np.maximum(4, 2 * self._strictness(iteration))
        for step in self._row_steps:
            step.give_way(np.maximum(around, negligible))

    def plan(self) -> tuple[Floats, Floats]:
        self._kernel.write_plan()
        x, u = self._planned_x, self._planned_u
        if self._reference is None:
            return x.copy(), u.copy()
        return x + self._reference[0], u + self._reference[1]

    def residuals(self) -> Floats:
        return self._stopping.relative_residuals()

    def unheld_limits(self) -> dict[str, str]:
        unheld = self._terminal.unheld_limits() if self._terminal else {}
        for row in self._row_step.unheld():
            name, limit = self._rows.describe(*row)
            unheld[name] = limit
        return unheld

    def operating_drift(self) -> Floats:
        return self._basis.drift

    def limits_changed(self) -> None:
        self._rows.refresh_limits()
