"""The `fast` solver: linearised ADMM on trajectories.

Every trajectory is w = Σ_j (P_j x_j + N_j v_j), and N'N is close to the identity. One iteration is

    row owner i:     z_i, λ_i from w_i, by the prox of its cost and limits
    column owner j:  v_j += N_j' (z - λ - w) / D_j

with a broadcast to the partners before each.
"""

import itertools
from collections.abc import Iterator, Mapping

import numpy as np

from d3lmpc_core.data.recording import Recording
from d3lmpc_core.numerics.arrays import Floats, Mask
from d3lmpc_core.numerics.kernels import Largest, RunningRows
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
# A step whose signals were so many times their usual size may have answered a glitch.
_LEAP = 20.0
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
        self._data_scale = self._usual = data_scale
        self._least_usual = data_scale / _LEAP
        self._group, self._basis = group, basis
        self._rows = rows = RowStack(group, basis)
        single = dict.fromkeys(group.iterating, 1)
        fields = basis.sizes | dict.fromkeys((*stopping.FIELDS, "unsettled"), single)
        self.board = Board(group, fields | CouplingStack.fields(group))
        self._couplings = (
            CouplingStack(group, rows, self.board) if group.network.couplings else None
        )
        self._stopping = rule = stopping.Stopping(group, self.board)
        self.done, self.converged, self.iterations = rule.done, rule.converged, rule.iterations
        self.figures = basis.figures
        self._row_step = RowStep(rule, rows.layout.owner, rows.weight, rows.firmness)
        self._terminal = basis.terminal and TerminalStep(
            group, basis.terminal, rows.states[-1], self.board, rule
        )

        self._row_steps = [self._row_step, *([self._terminal.row_step] if self._terminal else [])]
        plain = group.settings.terminal in ("none", "tail")
        self._look = _LOOK_ITERATIONS if plain else _TERMINAL_LOOK_ITERATIONS
        self._largest = Largest([rows.layout.indices(name) for name in group.members])
        # The tail's rows sum up many steps, so they would overstate the size of the signals. Every
        # row counts for a little, or its rounding would keep a plant at rest iterating.
        self._in_cost_units = np.maximum(np.sqrt(rows.weight) * rows.in_horizon, 1e-9)

        self._forced = RunningRows(basis.forced)
        self._v_owner = self.board.layouts["v"].owner[: len(self.board.own("v"))]
        self._reference: tuple[Floats, Floats] | None = None

    def afresh(self, group: Group) -> "FastSolver":
        """A solver that has learned the same and solved nothing. `group` may have other limits."""
        solver = FastSolver(group, self._basis, self._data_scale)
        solver.limits_changed()
        return solver

    def solve(self, start: StepStart) -> Iterator[tuple[str, ...]]:
        basis, rows, rule, board = self._basis, self._rows, self._stopping, self.board
        row_step, terminal, largest = self._row_step, self._terminal, self._largest
        v, all_v = board.own("v"), board.heard("v")
        pull, all_pulls = board.own("rows"), board.heard("rows")
        origin, self._reference = rows.origin(start)
        rule.start(start.present)
        running_v = rule.running.take(self._v_owner)
        warm = self._keeps_warm_start()
        row_step.start(*rows.bounds(start, origin), rows.yielding, rows.rates)
        if terminal:
            terminal.start()
        rule.scale = np.zeros(len(rule.running))
        # v is a small correction that changes slowly, so it starts better as it was than shifted.
        earlier = v * (running_v & warm.take(self._v_owner))
        board.buffer[:] = 0.0
        board.own("initial")[:] = start.initial
        v[:] = earlier if np.isfinite(earlier.sum()) else 0.0
        if self._couplings:
            self._couplings.post(start)
        yield ("initial", "v", "point")

        fixed = self._forced.add_product(board.heard("initial"), np.zeros(len(pull)))
        if start.base is not None or self._reference is not None:
            fixed += rows.held(start.base) - origin
        if self._couplings:
            row_step.lapse(self._couplings.add_sums(fixed))
        free, column_step = RunningRows(basis.free), RunningRows(basis.step)
        for iteration in itertools.count(1):
            w = free.add_product(all_v, fixed.copy())
            gap = row_step.advance(w, pull)
            of_faces = (yield from terminal.iterate(w, pull)) if terminal else None
            # Nobody stops after the first iteration.
            if iteration > 1:
                residual = largest(np.abs(gap, out=gap))
                if self._couplings or iteration > self._look * _PATIENT_LOOKS:
                    residual *= self._strictness(iteration)
                rule.post(residual if of_faces is None else np.maximum(residual, of_faces))
            looking = iteration % self._look == 0
            if iteration == 1 or looking:
                size = np.maximum(np.abs(fixed), np.abs(row_step.z)) * self._in_cost_units
                rule.witness(largest(size))
            if looking:
                self._post_unsettled()
            yield ("rows", "residual", "unsettled")

            if looking:
                self._give_way(iteration)
            if rule.decide():
                if not rule.remaining:
                    return
                running_v = rule.running.take(self._v_owner)
                for step in self._row_steps:
                    step.members_stopped()
                free.keep(row_step.running)
                column_step.keep(running_v)
            if rule.everyone:
                column_step.add_product(all_pulls, v)
            else:
                v += column_step.add_product(all_pulls, np.zeros(len(v))) * running_v
            yield ("v", "scale")

    def _keeps_warm_start(self) -> Mask:
        """The members that may start from the last step. The others also lose their multipliers."""
        rule = self._stopping
        warm = rule.scale <= _LEAP * self._usual
        self._usual = np.maximum(np.minimum(rule.scale, 5 * self._usual), self._least_usual)
        rule.scale = np.where(warm, rule.scale, 0.0)
        return warm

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
        unsettled = self._largest(self._row_step.unsettled())
        if self._terminal:
            unsettled = np.maximum(unsettled, self._terminal.unsettled())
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
        values = self._row_step.z / self._rows.scale
        x, u = values.take(self._rows.states), values.take(self._rows.inputs)
        if self._reference is None:
            return x, u
        return x + self._reference[0], u + self._reference[1]

    def residuals(self) -> Floats:
        return self._stopping.relative_residuals()

    def unheld_limits(self) -> dict[str, str]:
        unheld = self._terminal.unheld_limits() if self._terminal else {}
        return unheld | dict(self._rows.describe(*row) for row in self._row_step.unheld())

    def operating_drift(self) -> Floats:
        return self._basis.drift

    def limits_changed(self) -> None:
        self._rows.refresh_limits()
