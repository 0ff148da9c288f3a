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
    """A coupled subsystem's "point" is a one, then its operating point's states and inputs. If its
    disturbances are coupled, their expected values at the plan's steps 0..H follow.

    That of a subsystem that is absent or not heard is all zeros.
    """

    @staticmethod
    def fields(group: Group) -> dict[str, dict[str, int]]:
        return {"point": {name: _length(group, name) for name in group.iterating}}

    def __init__(self, group: Group, rows: RowStack, board: Board) -> None:
        self._rows, self._board, of_points = rows, board, board.layouts["point"]
        self._delay, horizon = group.settings.delay, group.settings.horizon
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
                on_steps = np.eye(horizon, horizon + 1, coupling.first_step)
                on_disturbances = coupling.row("d", group.network.layout("disturbances", [name]))
                sums.append(
                    (top, start + 1 + len(factors), np.asarray(np.kron(on_steps, on_disturbances)))
                )
        self._places, self._counts = np.array(places, dtype=np.int64), np.array(counts)
        self._goals = [
            (values, values[self._places], lapsed)
            for values, lapsed in ((rows.weight, 0.0), (rows.low, -np.inf), (rows.high, np.inf))
        ]
        shape = len(places), of_points.size
        self._sums, self._presence = (
            Product(sparse_from_blocks(b, shape)) for b in (sums, presence)
        )

        # Where the members' points lie in (a one, all states, all inputs, disturbances by time).
        inputs = 1 + group.of_states.size
        disturbances = inputs + group.of_inputs.size
        steps = disturbances + group.of_disturbances.size * np.arange(horizon + 1)[:, None]
        self._order = np.concatenate(
            [
                np.concatenate(
                    [
                        [0],
                        1 + group.of_states.indices(name),
                        inputs + group.of_inputs.indices(name),
                        (steps + group.of_disturbances.indices(name)).ravel(),
                    ]
                )[: _length(group, name)]
                for name in group.members
            ]
        )
        self._owner = of_points.owner[: len(self._order)]
        self._zeros = np.zeros(group.of_states.size), np.zeros(group.of_inputs.size)

    def post(self, start: StepStart) -> None:
        """Put the members' points on the board. Yield "point" next."""
        expected = () if start.disturbances is None else start.disturbances[self._delay :]
        points = np.concatenate([[1.0], *(start.base or self._zeros), *expected])[self._order]
        self._board.own("point")[:] = points * start.present[self._owner]

    def hear(self, start: StepStart) -> None:
        """Take the sums at the points. A coupling that lacks a term has no cost and no limits,
        but a shared limit keeps what the missing subsystems leave of it."""
        rows, points = self._rows, self._board.heard("point")
        rows.held[self._places] = self._sums(points)
        whole = self._presence(points) == self._counts
        for values, given, lapsed in self._goals:
            values[self._places] = np.where(whole, given, lapsed)
        if start.reserved is None or whole.all():
            return
        layout = self._board.layouts["point"]
        for place, (coupling, own, _) in rows.couplings:
            lost = [name for name in coupling.subsystems if not points[layout[name].start]]
            if coupling.is_shared_limit and 0 < len(lost) < len(coupling.subsystems):
                least, most = start.reserved(coupling, lost)
                if coupling.low - least <= coupling.high - most:
                    rows.low[place], rows.high[place] = own.low - least, own.high - most


def _length(group: Group, name: str) -> int:
    size, couplings = group.network.sizes[name], group.network.couplings_on([name])
    kinds = {term.kind for own in couplings for term in own.terms if term.subsystem == name}
    expected = (group.settings.horizon + 1) * size.disturbances * ("d" in kinds)
    return 1 + size.states + size.inputs + expected if kinds else 0
