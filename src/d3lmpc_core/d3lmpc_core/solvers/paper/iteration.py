"""The `paper` solver: Algorithm 1, ADMM on the system response.

    row owner i:     Φ_i = argmin f_i(Φ_i x) + ρ/2 |Φ_i - Ψ_i + Λ_i|²   within its limits
    column owner j:  Ψ^j = the achievable, localized response nearest to Φ^j + Λ^j
    row owner i:     Λ_i += Φ_i - Ψ_i

The penalty on the columns of subsystem j is ρ |x_j|², which makes convergence independent of the
size of each state. So those columns of Φ, Ψ and Λ are held multiplied by |x_j|, and act on the
unit vector along x_j. Nothing is divided by a state, and x_j = 0 is the limit of a small x_j.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np

from d3lmpc_core.identification.recording import Recording
from d3lmpc_core.messages import Notice
from d3lmpc_core.numerics.arrays import Floats
from d3lmpc_core.problem.capabilities import require_solver_can
from d3lmpc_core.problem.cost_roots import CostRoots
from d3lmpc_core.problem.dimensions import global_rank
from d3lmpc_core.problem.group import Group
from d3lmpc_core.solvers import stopping
from d3lmpc_core.solvers.contract import Board, Preparation, Solver, Standing, StepStart
from d3lmpc_core.solvers.paper.behaviour import Behaviour
from d3lmpc_core.solvers.paper.blocks import Blocks, arrange
from d3lmpc_core.solvers.paper.columns import localized_column
from d3lmpc_core.solvers.paper.row_program import RowProgram
from d3lmpc_core.solvers.violations import broken_limits

_RELAXATION = 1.6
# State limits are looked at every so many iterations. One is relaxed only if the rows around it
# have settled to within this share of its violation.
_LOOK_ITERATIONS = 10
_SETTLED = 0.05


def prepare(
    group: Group, recordings: Mapping[str, Recording], costs: Mapping[str, CostRoots], _: object
) -> Preparation[Solver]:
    network, horizon, locality = group.network, group.settings.horizon, group.settings.locality
    return prepare_from(
        group, lambda name: Behaviour.of_patch(network, name, recordings, horizon, locality), costs
    )


def prepare_centralized(
    group: Group, recordings: Mapping[str, Recording], costs: Mapping[str, CostRoots], _: object
) -> Preparation[Solver]:
    """Lemma 3. The group must be the whole network."""
    global_rank(group.network, group.settings.horizon)
    behaviour = Behaviour.of_network(group.network, recordings, group.settings.horizon)
    return prepare_from(group, lambda _: behaviour, costs)


def prepare_from(
    group: Group, behaviour: Callable[[str], Behaviour], costs: Mapping[str, CostRoots]
) -> Preparation[Solver]:
    """`behaviour(name)` covers at least the patch of the member `name`."""
    require_solver_can(group.settings)
    columns = {}
    for name in group.members:
        columns[name] = localized_column(
            group.network, name, behaviour(name), group.settings.locality
        )
        yield None
    of_members = [column.figures for column in columns.values()]
    figures = {key: np.array([float(own[key]) for own in of_members]) for key in of_members[0]}
    return PaperSolver(group, (yield from arrange(group, columns, costs)), figures)


class PaperSolver:
    """See `Solver` for the methods."""

    def __init__(self, group: Group, blocks: Blocks, figures: dict[str, Floats]) -> None:
        self._group, self._blocks, self.figures = group, blocks, figures
        self.standing = Standing()
        self.held_inputs: Sequence[Notice] = ()
        self._rows = RowProgram(group, blocks.of_rows, blocks.scale, 1 / blocks.shares)
        single = dict.fromkeys(group.iterating, 1)
        scalars = dict.fromkeys(("unexplained", *stopping.FIELDS), single)
        self.board = Board(group, blocks.sizes | scalars)
        self._stopping = rule = stopping.Stopping(group, self.board)
        self.done, self.converged, self.iterations = rule.done, rule.converged, rule.iterations
        self._coordinates = blocks.basis.T.tocsr()
        self._z = np.zeros(blocks.of_rows.size)

    def solve(self, start: StepStart) -> Iterator[tuple[str, ...]]:
        blocks, rows, rule, board = self._blocks, self._rows, self._stopping, self.board
        own_phi, own_psi = board.own("phi"), board.own("psi")
        phi_owner = board.layouts["phi"].owner[: len(own_phi)]
        psi_owner = board.layouts["psi"].owner[: len(own_psi)]
        rows.begin(start)
        rule.start(start.present)
        self._z[:] = 0.0

        board.buffer[:] = 0.0
        board.own("state")[:] = self._state(start)
        own_psi[:] = forced = blocks.forced * self._polar_states()[0][psi_owner]
        yield ("state", "psi")

        direction = self._polar_states()[1][blocks.state]
        spread = direction / blocks.shares[blocks.row]

        def trajectory(response: Floats) -> Floats:
            return np.bincount(blocks.row, response * direction).astype(np.float64, copy=False)

        def largest(values: Floats) -> Floats:
            return np.maximum.reduceat(np.abs(values), blocks.of_rows.starts)

        psi, dual = board.heard("psi")[blocks.in_psi], np.zeros(len(own_phi))
        rule.scale[:] = largest(trajectory(psi) * blocks.costed) * rule.running
        iteration = 1
        while True:
            # Only the part of a row along the state has a cost, so only that part moves.
            phi = psi - dual
            target = trajectory(phi)
            z = rows.solve(target, rule.running)
            phi += (z - target)[blocks.row] * spread
            np.copyto(self._z, z, where=rule.running[blocks.of_rows.owner])
            np.maximum(rule.scale, largest(z * blocks.costed), out=rule.scale, where=rule.running)
            gap = phi - psi
            sent = psi + _RELAXATION * gap + dual
            np.copyto(own_phi, sent, where=rule.running[phi_owner])
            # Blocks may go on trading parts of a row, which changes no plan.
            rule.residual[:] = largest(trajectory(gap))
            rule.kernel.post()
            looking = iteration % _LOOK_ITERATIONS == 0
            if looking:
                unexplained = rows.unexplained(trajectory(psi), z, rule.running)
                np.copyto(board.own("unexplained"), unexplained, where=rule.running)
            yield ("phi", "unexplained", "residual")

            if looking and rows.limits_states:
                rows.release_stalled(trajectory(psi), self._negligible())
            wanted = board.heard("phi")[blocks.in_phi] - forced
            nearest = forced + blocks.basis @ (self._coordinates @ wanted)
            np.copyto(own_psi, nearest, where=rule.running[psi_owner])
            if rule.kernel.decide():
                return
            yield ("psi", "scale")

            psi = board.heard("psi")[blocks.in_psi]
            dual = sent - psi
            iteration += 1
            if rows.released.any():
                rows.give_way(trajectory(psi))

    def _negligible(self) -> Floats:
        """For each member, the violation below which a limit must not be relaxed now."""
        group, rule, board = self._group, self._stopping, self.board
        # The residual of a partner that has stopped is zero.
        unexplained = np.minimum(board.heard("unexplained"), board.heard("residual"))
        unsettled = group.largest_among_partners(unexplained) / _SETTLED
        least = np.maximum(unsettled, group.settings.tolerance * rule.scale / 4)
        return np.where(rule.running, least, np.inf)

    def _state(self, start: StepStart) -> Floats:
        """The members' states, counted from zero. `initial` holds each state, then a drift."""
        layout = self._group.of_states
        x: Floats = start.initial[np.arange(layout.size) + layout.starts[layout.owner]]
        if start.base is not None:
            x = x + start.base[0] * start.present[layout.owner]
        return x

    def _polar_states(self) -> tuple[Floats, Floats]:
        """The length of each state on the board, and their unit vectors. Any serves for zero."""
        x, layout = self.board.heard("state"), self.board.layouts["state"]
        length = np.hypot.reduceat(np.abs(x), layout.starts)
        moved = length > np.finfo(np.float64).tiny
        direction = x / np.where(moved, length, 1.0)[layout.owner]
        direction[layout.starts[~moved]] = 1.0
        return length * moved, direction

    def plan(self) -> tuple[Floats, Floats]:
        values = self._z / self._blocks.scale
        return values[self._rows.states], values[self._rows.inputs]

    def residuals(self) -> Floats:
        return self._stopping.relative_residuals()

    def unheld_limits(self) -> dict[str, str]:
        if not self._rows.released.any():
            return {}
        # Earlier steps leave the state on a limit only to within the tolerance.
        allowed = 10 * self._group.settings.tolerance * self._stopping.scale
        slack = allowed[self._blocks.of_rows.owner] / self._blocks.scale
        return broken_limits(self._group, self.plan()[0], slack[self._rows.states], first=0)

    def operating_drift(self) -> Floats:
        return np.zeros(self._group.of_states.size)

    def limits_changed(self) -> None:
        self._rows.take_limits()
