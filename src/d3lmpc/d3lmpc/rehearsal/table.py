"""The whole network's signals in one table."""

from collections.abc import Iterable, Mapping

import numpy as np

from d3lmpc.rehearsal.settings import MODEL
from d3lmpc_core.identification.arx import ArxFit, Fitter, Term, fit_arx
from d3lmpc_core.identification.recording import Recording
from d3lmpc_core.numerics.arrays import Floats, Ints
from d3lmpc_core.problem.network import Network


class SignalTable:
    """`values` has a row per step and a column per signal: the measured ones, then the inputs.

    Each column is less its `mean` and divided by its `std`. NaN marks a missing value, and a
    row of NaN parts the episodes. Each input stands in the row in which it acts, after its
    subsystem's `dead_times`.
    """

    def __init__(
        self,
        network: Network,
        recordings: Mapping[str, Recording],
        dead_times: Mapping[str, int] | None = None,
    ) -> None:
        self.network, self.dead_times = network, dead_times or {}
        self._of_measured, self._of_inputs = network.layout("measured"), network.layout("inputs")
        values = self._joined(recordings)[0]
        self.mean: Floats = np.nanmean(values, axis=0)
        self.std: Floats = np.nanstd(values, axis=0)
        self.std[self.std == 0] = 1.0
        self.values: Floats = np.asfortranarray((values - self.mean) / self.std)
        # The least and the greatest of each column.
        self.span: Floats = np.array([np.nanmin(self.values, 0), np.nanmax(self.values, 0)])
        self.all_measured = np.arange(self._of_measured.size)
        self.all_states = np.concatenate([self.states(name) for name in network.names])
        self.all_inputs = self._of_measured.size + np.arange(self._of_inputs.size)

    def in_own_units(self, recordings: Mapping[str, Recording]) -> tuple[Floats, Ints]:
        """Other recordings as rows like those of `values`, and the step of each row."""
        values, steps = self._joined(recordings)
        return (values - self.mean) / self.std, steps

    def outside(self, rows: Floats) -> Floats:
        """By how many times its column's range each entry of such rows lies outside that range."""
        low, high = self.span
        return np.asarray(np.abs(rows - rows.clip(low, high)) / np.where(high > low, high - low, 1))

    def _joined(self, recordings: Mapping[str, Recording]) -> tuple[Floats, Ints]:
        names = self.network.names
        steps = np.unique(np.concatenate([recordings[name].steps for name in names]))
        places = np.cumsum(np.diff(steps, prepend=steps[0]).clip(max=2))
        values = np.full((places[-1] + 1, self._of_measured.size + self._of_inputs.size), np.nan)
        for name in names:
            own = recordings[name].as_acting(self.dead_times.get(name, 0))
            rows = places[np.searchsorted(steps, own.steps)]
            values[np.ix_(rows, self.columns([name]))] = np.hstack([own.measured, own.inputs])
        return values, steps[np.searchsorted(places, np.arange(len(values)))]

    def states(self, name: str) -> Ints:
        return self._of_measured.indices(name)[: self.network.sizes[name].states]

    def inputs(self, name: str) -> Ints:
        return self._of_measured.size + self._of_inputs.indices(name)

    def columns(self, names: Iterable[str]) -> Ints:
        """Every signal of these subsystems."""
        parts = [part for i in names for part in (self._of_measured.indices(i), self.inputs(i))]
        return np.concatenate(parts)

    def rows(self, columns: Ints, order: int) -> Ints:
        """The rows whose states are known, as are `order` rows of `columns` before them."""
        known = np.isfinite(self.values[:, columns])
        gaps = np.concatenate([[0], np.cumsum(~known.all(axis=1))])
        rows = np.arange(order, len(known))
        measured = np.asarray(known[:, columns < self._of_measured.size].all(axis=1))
        rows = rows[(gaps[rows] == gaps[rows - order]) & measured[rows]]
        return np.asarray(rows[:: len(rows) // MODEL.rows + 1])

    def past(self, columns: Ints, order: int) -> Term:
        """These columns one row before, two rows before, and so on."""
        return self.values[:, columns], range(1, order + 1)

    def fit(self, name: str, rows: Ints, *terms: Term, by: Fitter = fit_arx) -> ArxFit:
        return by(self.values[np.ix_(rows, self.states(name))], rows, *terms)

    def change(self, name: str, rows: Ints, order: int = 1) -> Floats:
        """The size of each state's change on the way to `rows`, or of that change's change."""
        states = self.values[:, self.states(name)]
        changes = np.diff(states, order, axis=0)[rows - order]
        return np.asarray(np.sqrt(np.mean(changes**2, axis=0)) + 1e-300)

    def uncentred(self, columns: Ints) -> Floats:
        """These columns in units of their `std`, but with zero where the log has it."""
        return np.asarray(self.values[:, columns] + (self.mean / self.std)[columns])
