"""The last few steps of the members and their drivers, and what the step models make of them."""

from collections.abc import Mapping

import numpy as np
import scipy.sparse

from d3lmpc_core.faults.step_model import StepModel
from d3lmpc_core.numerics.arrays import Floats, Layout, Mask, sparse_from_blocks, stack
from d3lmpc_core.numerics.kernels import Largest, RunningRows
from d3lmpc_core.problem.group import Group


class Tape:
    """A row for each step, the newest last: the members' own signals, then what was told.

    A member corrects its own readings, but knows its drivers' only as they told them, a step
    late. That holds for drivers in the same group too, so that grouping changes nothing.
    """

    def __init__(self, group: Group, models: Mapping[str, StepModel]) -> None:
        self._group, self._models, network = group, models, group.network
        drivers = {i: [j for j in models[i].weights if j != i] for i in group.members}
        self.remote_drivers = network.ordered(
            {j for own in drivers.values() for j in own} - group.index.keys()
        )
        tellers = group.members + self.remote_drivers
        self._told_x, self._told_u = (network.layout(k, tellers) for k in ("measured", "inputs"))
        layouts = group.of_measured, group.of_inputs, self._told_x, self._told_u
        self._starts = np.cumsum([0, *(layout.size for layout in layouts)])
        self._rows = np.zeros((group.settings.history + 3, self._starts[-1]))
        # Views of the rows, by kind of signal.
        self.x, self._u, self._drivers_x, self._drivers_u = np.hsplit(
            self._rows, self._starts[1:-1]
        )
        self._constant = stack(models[name].constant for name in group.members)
        self._weights = RunningRows(self._assemble())

        # For each teller, the rows that must pass until none holds a guess.
        self._gaps = np.full(len(tellers), float(len(self._rows)))
        place = {name: index for index, name in enumerate(tellers)}
        self._worst_around = Largest([[place[j] for j in models[i].weights] for i in group.members])
        self._members_told: tuple[Floats, Floats, Mask] | None = None

    def advance(self, last_input: Floats, told: Mapping[str, Floats], follows: bool) -> None:
        """Begin a row. `told` holds remote drivers' readings and inputs of the step before."""
        group, rows = self._group, self._rows
        # The row of the newest known input: in real time, that of the next step is already fixed.
        newest = group.settings.delay - 2
        rows[:-1] = rows[1:]
        self._u[newest:] = last_input
        self._gaps -= 1
        if self._members_told is None or not follows:
            self._gaps[:] = len(rows)
            return
        x, u, usable = self._members_told
        np.copyto(self._drivers_x[-2:, : len(x)], x, where=usable[group.of_measured.owner])
        self._drivers_u[newest - 1 :, : len(u)] = u
        self._gaps[: len(usable)][~usable] = len(rows) - 1
        for index, name in enumerate(self.remote_drivers, len(usable)):
            if name not in told:
                self._gaps[index] = len(rows) - 1
                continue
            split = group.network.sizes[name].measured
            self._drivers_x[-2:, self._told_x[name]] = told[name][:split]
            self._drivers_u[newest - 1 :, self._told_u[name]] = told[name][split:]

    def members_tell(self, x: Floats, last_input: Floats, usable: Mask) -> None:
        self._members_told = x, last_input, usable

    @property
    def free_of_guesses(self) -> Mask:
        """The members for which all rows but the newest hold real readings."""
        return self._worst_around(self._gaps) <= 1

    def expected(self) -> Floats:
        """The newest row's readings, as the rows before it predict them."""
        return self._weights.add_product(self._rows[1:-1].ravel(), self._constant.copy())

    def earlier_error(self) -> Floats:
        """The error of the step before, for which the drivers' inputs are known by now."""
        return np.asarray(
            self.x[-2] - self._weights.add_product(self.earlier_rows, self._constant.copy())
        )

    @property
    def earlier_rows(self) -> Floats:
        return self._rows[:-2].ravel()

    def rows_with(self, inputs: Floats) -> Floats:
        """Like `earlier_rows`, with nothing in them but these inputs of the members."""
        rows = np.zeros_like(self._rows[:-2])
        rows[:, self._starts[1] : self._starts[2]] = inputs
        return rows.ravel()

    def effect_of(self, name: str, inputs: list[int]) -> scipy.sparse.csr_array:
        """From `earlier_rows` to what these inputs of a member add to its states."""
        group, size = self._group, self._group.network.sizes[name]
        first = self._starts[1] + group.of_inputs[name].start
        blocks = [
            (0, t * self._starts[-1] + first + k, weights[: size.states, [size.measured + k]])
            for t, weights in enumerate(self._models[name].weights[name])
            for k in inputs
        ]
        return sparse_from_blocks(blocks, (size.states, len(self.earlier_rows)))

    def _assemble(self) -> scipy.sparse.csr_array:
        group, blocks = self._group, []
        for name in group.members:
            for j, weights in self._models[name].weights.items():
                layouts: tuple[Layout, Layout] = self._told_x, self._told_u
                starts = self._starts[2:4]
                if j == name:
                    layouts, starts = (group.of_measured, group.of_inputs), self._starts[:2]
                parts = np.split(weights, [group.network.sizes[j].measured], axis=2)
                for part, layout, start in zip(parts, layouts, starts, strict=True):
                    for t, block in enumerate(part):
                        left = t * self._starts[-1] + start + layout[j].start
                        blocks.append((group.of_measured[name].start, left, block))
        return sparse_from_blocks(blocks, (group.of_measured.size, len(self.earlier_rows)))
