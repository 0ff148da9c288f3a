"""How far new forecasts differ from those that they replace."""

from collections.abc import Mapping

import numpy as np

from d3lmpc_core.numerics.arrays import Floats
from d3lmpc_core.problem.entries import Entry, values_at
from d3lmpc_core.problem.objective import Objective
from d3lmpc_core.problem.schedule import replaced


class Revisions:
    """A forecast that begins after the present step has no error of its own yet. Its revision,
    the new value less the old one at its first step, tells how much of the old error it holds."""

    def __init__(self) -> None:
        # For each subsystem's forecast, a row [step, sum of the revisions up to that step].
        self._sums: dict[tuple[str, Entry], Floats] = {}

    def note(self, name: str, old: Objective, new: Mapping[Entry, Floats], present: int) -> None:
        for entry, rows in new.items():
            if entry.field == "forecast":
                first, sums = rows[:1, 0], self._sums.get((name, entry), np.zeros((1, 2)))
                revision = np.nan_to_num(rows[0, 1] - old.in_force(entry, first))
                row = np.column_stack([first, values_at(sums, first, 0.0) + revision])
                self._sums[name, entry] = replaced(sums, row, present)

    def ahead(self, name: str, entry: Entry, step: int, count: int) -> Floats:
        """For each of `count` steps from `step` on, the sum of those that come after `step`."""
        if (sums := self._sums.get((name, entry))) is None:
            return np.zeros(count)
        values = values_at(sums, np.arange(count, dtype=np.float64) + step, 0.0)
        return np.asarray(values - values[0])
