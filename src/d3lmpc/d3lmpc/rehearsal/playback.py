"""What acts on the model in a noisy run, besides the inputs."""

from typing import NamedTuple

import numpy as np

from d3lmpc.rehearsal.model import Model
from d3lmpc.rehearsal.table import SignalTable
from d3lmpc_core.estimation.margins import Margins
from d3lmpc_core.numerics.arrays import Floats, Ints
from d3lmpc_core.problem.group import Group


class Playback(NamedTuple):
    """A row for each step, in the units of the model's table."""

    errors: Floats
    disturbances: Floats

    @classmethod
    def of(cls, model: Model, group: Group, steps: int) -> "Playback":
        """The log's first errors, with the disturbances as forecast or else at rest.

        Where the task is to keep limits, they would then never be tried. So both come from the
        stretch of the log that lay furthest beyond the limits.
        """
        table = model.table
        columns = table.all_measured[group.disturbances_in_measured]
        forecast = (group.ahead("forecast", 0, steps) - table.mean[columns]) / table.std[columns]
        if group.costly_states().any() and not Margins.are_asked_of(group):
            return cls(model.errors(steps), np.nan_to_num(forecast))
        rows = _hardest_rows(table, group, steps)
        errors = [
            fit.errors[fit.rows.searchsorted(rows).clip(max=len(fit.rows) - 1)]
            for fit in model.fits.values()
        ]
        logged = table.values[np.ix_(rows, columns)]
        return cls(np.hstack(errors), np.where(np.isnan(forecast), logged, forecast))


def _hardest_rows(table: SignalTable, group: Group, steps: int) -> Ints:
    """So many of the complete rows, one after another. A shorter log is repeated."""
    states = table.all_states
    rows = np.flatnonzero(np.isfinite(table.values[:, table.all_measured]).all(axis=1))
    rows = np.resize(rows, max(len(rows), steps))
    low, high = (group.box("x", 0, 1)[:, 0] - table.mean[states]) / table.std[states]
    values = table.values[np.ix_(rows, states)]
    excess = np.nan_to_num(np.maximum(values - high, low - values).max(axis=1), neginf=0.0)
    first = np.convolve(excess, np.ones(steps), "valid").argmax()
    return rows[first : first + steps]
