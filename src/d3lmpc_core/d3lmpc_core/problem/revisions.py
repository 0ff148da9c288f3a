"""How far new forecasts differ from those that they replace."""

from collections.abc import Mapping

import numpy as np

from d3lmpc_core.numerics.arrays import Floats, Layout
from d3lmpc_core.problem.entries import Entry, values_at
from d3lmpc_core.problem.objective import Objective
from d3lmpc_core.problem.schedule import replaced


class Revisions:
    """A forecast that begins after the present step has no error of its own yet. Its revision,
    the new value less the old one at its first step, tells how much of the old error it holds."""

    def __init__(self, disturbances: Layout) -> None:
        self._layout = disturbances
        # By a disturbance's column, a row [step, sum of the revisions up to that step].
        self._sums: dict[int, Floats] = {}

    def note(self, name: str, old: Objective, new: Mapping[Entry, Floats], present: int) -> None:
        for entry, rows in new.items():
            if entry.field == "forecast":
                column = self._layout[name].start + entry.number
                first, sums = rows[:1, 0], self._sums.get(column, np.zeros((1, 2)))
                revision = np.nan_to_num(rows[0, 1] - old.in_force(entry, first))
                row = np.column_stack([first, values_at(sums, first, 0.0) + revision])
                self._sums[column] = replaced(sums, row, present)

    def ahead(self, step: int, count: int) -> Floats:
        """A row for each of `count` steps from `step` on, with the sums of those after `step`."""
        steps = np.arange(count, dtype=np.float64) + step
        table = np.zeros((count, self._layout.size))
        for column, sums in self._sums.items():
            table[:, column] = values_at(sums, steps, 0.0)
        return np.asarray(table - table[0])
