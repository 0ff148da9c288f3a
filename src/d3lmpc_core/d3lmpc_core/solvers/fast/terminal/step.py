"""The terminal set's two further rounds in each iteration."""

from collections.abc import Iterator

import numpy as np

from d3lmpc_core import _native
from d3lmpc_core.numerics.arrays import Ints, Layout, Mask
from d3lmpc_core.problem.group import Group
from d3lmpc_core.solvers.contract import Board
from d3lmpc_core.solvers.fast.row_stack import RowStack
from d3lmpc_core.solvers.fast.terminal.rows import TerminalSet


class TerminalStep:
    """Final states go out to their copies, and the force on each copy comes back."""

    @staticmethod
    def fields(group: Group, terminal: TerminalSet) -> dict[str, dict[str, int]]:
        return {
            "final": {j: group.network.sizes[j].states for j in group.iterating},
            "copies": {j: sum(own.values()) for j, own in terminal.copied.items()},
        }

    def __init__(self, group: Group, terminal: TerminalSet, rows: RowStack, board: Board) -> None:
        self._rows, self._board = rows, board
        of_final, of_copies = board.layouts["final"], board.layouts["copies"]
        self._final, self._owner = rows.states[-1], group.of_states.owner
        self._holder = of_copies.owner[: len(board.own("copies"))]
        shift = rows.layout.starts - rows.shared.starts
        self._pulls = self._final - shift[self._owner]
        # A member's copies follow its shared rows.
        first = shift + [rows.shared[name].stop - of_copies[name].start for name in group.members]
        self._copies = np.arange(len(self._holder)) + first[self._holder]
        self._originals = _joined(
            [of_final.indices(j) for name in group.members for j in terminal.copied[name]]
        )
        # Where the copies of the members' states lie on the board, and which states they are of.
        places, states = [], []
        for holder in group.network.ordered(group.iterating):
            held = Layout(terminal.copied[holder])
            for name in terminal.copied[holder].keys() & group.index.keys():
                places.append(of_copies[holder].start + held.indices(name))
                states.append(of_final.indices(name))
        self._places, self._states = _joined(places), _joined(states)

    def advance_rows(self, kernel: _native.Iteration, running: Mask) -> Iterator[tuple[str, ...]]:
        rows, board = self._rows, self._board
        kernel.predict()
        np.copyto(board.own("final"), rows.w[self._final], where=running[self._owner])
        yield ("final",)
        rows.fixed[self._copies] = board.heard("final")[self._originals]
        kernel.advance_rows()
        np.copyto(board.own("copies"), rows.force[self._copies], where=running[self._holder])
        yield ("copies",)
        forces = np.bincount(self._states, board.heard("copies")[self._places], len(self._final))
        board.own("rows")[self._pulls] += forces * running[self._owner]


def _joined(parts: list[Ints]) -> Ints:
    return np.concatenate([np.zeros(0, dtype=np.int64), *parts])
