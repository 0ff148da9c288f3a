"""What the forecasts of the members and their partners add to the members' rows."""

import numpy as np

from d3lmpc_core.numerics.arrays import Floats
from d3lmpc_core.numerics.kernels import Product
from d3lmpc_core.problem.group import Group
from d3lmpc_core.solvers.contract import Board, StepStart
from d3lmpc_core.solvers.fast.basis import Basis
from d3lmpc_core.solvers.fast.row_stack import RowStack


class Forecast:
    """It is kept apart from `initial`, so that disturbances with no forecast take no time."""

    def __init__(self, group: Group, basis: Basis, rows: RowStack, board: Board) -> None:
        self._rows, self._effect = rows, Product(basis.expected)
        self._own, self._heard = board.own("forecast"), board.heard("forecast")
        self._shared = np.concatenate(
            [rows.layout.indices(name)[: basis.sizes["rows"][name]] for name in group.members]
        )
        self._none, self._was_added = bytes(self._heard.nbytes), False
        self._owner = group.of_disturbances.owner
        entries = group.settings.delay + group.settings.horizon + 1
        self._order = np.argsort(np.tile(self._owner, entries), kind="stable")

    def post(self, start: StepStart) -> None:
        """Put the members' forecasts on the board. Yield "forecast" next."""
        if self._was_added and start.base is None:
            self._rows.held[:] = 0.0
        if start.trend is not None and start.disturbances is not None:
            table: Floats = np.vstack([np.diff(start.disturbances, axis=0), start.trend])
            self._own[:] = np.where(start.present[self._owner], table, 0.0).ravel()[self._order]

    def hear(self) -> None:
        self._was_added = self._heard.tobytes() != self._none
        if self._was_added:
            self._rows.held[self._shared] += self._effect(self._heard)
