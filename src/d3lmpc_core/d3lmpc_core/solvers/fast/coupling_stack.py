"""The rows of a group's couplings at the present step.

Plans are made about each subsystem's own operating point, which a coupling's keeper must know.
"""

import numpy as np

from d3lmpc_core.numerics.arrays import sparse_from_blocks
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
        self._rows, self._board, of_points = rows, board, board.layouts["point"]
        sums, presence, counts, places = [], [], [], list[int]()
        for place, kept in rows.couplings:
            coupling, top = kept.coupling, len(places)
            places += range(place.start, place.stop)
            counts += [len(coupling.subsystems)] * len(kept.level)
            for name in coupling.subsystems:
                start, size = of_points[name].start, group.network.sizes[name]
                factors = coupling.factors(name, size.states, size.inputs)
                sums.append((top, start + 1, np.outer(kept.level, factors)))
                presence.append((top, start, np.ones((len(kept.level), 1))))
        self._places, self._counts = np.array(places, dtype=np.int64), np.array(counts)
        self._goals = [
            (values, values[self._places], lapsed)
            for values, lapsed in (
                (rows.weight, 0.0),
                (rows.price, 0.0),
                (rows.low, -np.inf),
                (rows.high, np.inf),
            )
        ]
        shape = len(places), of_points.size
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

    def hear(self) -> None:
        """Take the sums at the points. A coupling that lacks a term has no cost and no limits."""
        points = self._board.heard("point")
        self._rows.held[self._places] = self._sums(points)
        whole = self._presence(points) == self._counts
        for values, given, lapsed in self._goals:
            values[self._places] = np.where(whole, given, lapsed)


def _length(group: Group, name: str) -> int:
    size = group.network.sizes[name]
    return 1 + size.states + size.inputs if group.network.couplings_on([name]) else 0
