"""The rows of a group's couplings at the present step.

Plans are made about each subsystem's own operating point, which a coupling's keeper has to be told.
"""

import numpy as np

from d3lmpc_core.numerics.arrays import Floats, Mask, sparse_from_blocks
from d3lmpc_core.numerics.kernels import Product
from d3lmpc_core.problem.group import Group
from d3lmpc_core.solvers.contract import Board, StepStart
from d3lmpc_core.solvers.fast.row_stack import RowStack


class CouplingStack:
    """A coupled subsystem's "point" is a one, then its operating point's states and inputs.

    That of a subsystem that is absent or not heard is all zeros.
    """

    @staticmethod
    def fields(group: Group) -> dict[str, dict[str, int]]:
        return {"point": {name: _length(group, name) for name in group.iterating}}

    def __init__(self, group: Group, rows: RowStack, board: Board) -> None:
        self._board, of_points = board, board.layouts["point"]
        self.coupled: Mask = np.array([_length(group, name) > 0 for name in group.members])
        sums, presence = [], []
        self._counts, self._targets = np.zeros((2, rows.layout.size))
        for place, kept in rows.couplings:
            coupling = kept.coupling
            self._counts[place] = len(coupling.subsystems)
            self._targets[place] = coupling.target * kept.level
            for name in coupling.subsystems:
                start, size = of_points[name].start, group.network.sizes[name]
                factors = coupling.factors(name, size.states, size.inputs)
                sums.append((place.start, start + 1, np.outer(kept.level, factors)))
                presence.append((place.start, start, np.ones((len(kept.level), 1))))
        shape = rows.layout.size, of_points.size
        self._sums, self._presence = (
            Product(sparse_from_blocks(b, shape)) for b in (sums, presence)
        )

        # Where the members' points lie in (a one, all states, all inputs).
        states = 1 + group.of_states.size
        self._order = np.concatenate(
            [
                np.concatenate(
                    [[0], 1 + group.of_states.indices(name), states + group.of_inputs.indices(name)]
                )[: _length(group, name)]
                for name in group.members
            ]
        )
        self._owner = of_points.owner[: len(self._order)]
        self._zeros = np.zeros(group.of_states.size), np.zeros(group.of_inputs.size)

    def post(self, start: StepStart) -> None:
        """Put the members' points on the board. Yield "point" next."""
        points = np.concatenate([[1.0], *(start.base or self._zeros)])[self._order]
        self._board.own("point")[:] = points * start.present[self._owner]

    def add_sums(self, rows: Floats) -> Mask:
        """Add the sums at the points, less their targets. Return the rows that lack a term."""
        points = self._board.heard("point")
        lapsed: Mask = self._presence(points) < self._counts
        rows += (self._sums(points) - self._targets) * ~lapsed
        return lapsed


def _length(group: Group, name: str) -> int:
    size = group.network.sizes[name]
    return 1 + size.states + size.inputs if group.network.couplings_on([name]) else 0
