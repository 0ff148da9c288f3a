"""The terminal set's two rounds within each iteration."""

from collections.abc import Generator

import numpy as np

from d3lmpc_core.numerics.arrays import Floats, Ints, Layout
from d3lmpc_core.numerics.kernels import Product
from d3lmpc_core.problem.group import Group
from d3lmpc_core.solvers.contract import Board
from d3lmpc_core.solvers.fast.row_step import RowStep
from d3lmpc_core.solvers.fast.terminal.rows import TerminalRows
from d3lmpc_core.solvers.stopping import Stopping


class _ConeStep(RowStep):
    """A row step that also projects each member's copy onto its cone."""

    def __init__(self, rule: Stopping, rows: TerminalRows, layout: Layout, pull: Floats) -> None:
        # Slow to import, so neither at each process's start nor within a step.
        from scipy.optimize import nnls

        super().__init__(rule, layout, pull, rows.weight)
        self._nnls = nnls
        self._cones = [
            (slice(start, start + cone.shape[1]), cone.T.copy())
            for start, cone in zip(layout.starts, rows.cones, strict=True)
        ]

    def _project(self, member: int) -> None:
        place, normals = self._cones[member]
        point = self._point[place]
        # By Moreau, what sticks out of a cone is the nearest point of the normals' cone.
        if 0 < (point @ normals).max() < np.inf:
            point -= normals @ self._nnls(normals, point, maxiter=100 * normals.shape[1])[0]


class TerminalStep:
    """Two further rounds of each iteration: final states go out, and the faces' pull comes back."""

    def __init__(
        self, group: Group, rows: TerminalRows, final_rows: Ints, board: Board, rule: Stopping
    ) -> None:
        """`final_rows` are the places of the members' x_H among their other rows."""
        self._group, self._rows, self._final_rows = group, rows, final_rows
        self._board, self._rule = board, rule
        self._layout = Layout({name: rows.sizes["faces"][name] for name in group.members})
        self.row_step = _ConeStep(rule, rows, self._layout, board.own("faces"))
        self._forward, self._backward = Product(rows.forward), Product(rows.backward)
        final = board.layouts["final"]
        self._owner = final.owner[: len(rows.stiffness)]
        self._states = np.concatenate(
            [final.indices(name)[: group.network.sizes[name].states] for name in group.members]
        )
        self._final = np.zeros(len(rows.stiffness))

    def start(self) -> None:
        self.row_step.start(self._rows.high > 0)
        self.row_step.low[:], self.row_step.high[:] = self._rows.low, self._rows.high
        self._final = np.nan_to_num(self._final, posinf=0.0, neginf=0.0)

    def iterate(self, w: Floats, pull: Floats) -> Generator[tuple[str, ...], None, Floats]:
        """Add the faces' share to the other rows' `pull`, and return each member's largest gap."""
        board, rows, running = self._board, self._rows, self._rule.running[self._owner]
        self._final[self._states] = w[self._final_rows]
        np.copyto(board.own("final"), self._final, where=running)
        yield ("final",)
        self.row_step.w[:] = self._forward(board.heard("final"))
        self.row_step.advance()
        yield ("faces",)
        share = self._backward(board.heard("faces")) * running
        self._final += share / rows.stiffness
        pull[self._final_rows] += share[self._states]
        return self.row_step.gaps

    def unheld_limits(self) -> dict[str, str]:
        names, owner = self._group.members, self._layout.owner
        return {names[owner[row]]: "the terminal set" for row, _ in self.row_step.unheld()}
