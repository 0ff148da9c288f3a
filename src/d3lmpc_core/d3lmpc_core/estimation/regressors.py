"""The last few steps of the members and their drivers, and what the step models make of them."""

from collections.abc import Mapping

import numpy as np
import scipy.sparse

from d3lmpc_core import _native
from d3lmpc_core.identification.one_step import OneStepModel
from d3lmpc_core.numerics.arrays import Floats, Layout, Mask, sparse_from_blocks, stack
from d3lmpc_core.numerics.kernels import Largest
from d3lmpc_core.problem.group import Group


class RegressorBuffer:
    """A row for each step, the newest last: the members' own signals, then what was told.

    A member corrects its own readings, but knows its drivers' only as they told them, a step
    late. That holds for drivers in the same group too, so that grouping changes nothing.
    """

    def __init__(self, group: Group, models: Mapping[str, OneStepModel]) -> None:
        self._group, self._models, network = group, models, group.network
        drivers = {i: [j for j in models[i].weights if j != i] for i in group.members}
        self.remote_drivers = network.ordered(
            {j for own in drivers.values() for j in own} - group.index.keys()
        )
        senders = group.members + self.remote_drivers
        self._told_x, self._told_u = (network.layout(k, senders) for k in ("measured", "inputs"))
        layouts = group.of_measured, group.of_inputs, self._told_x, self._told_u
        self._starts = np.cumsum([0, *(layout.size for layout in layouts)])
        self._rows = np.zeros((group.settings.history + 3, self._starts[-1]))
        # Views of the rows, by kind of signal.
        self.x, _, drivers_x, drivers_u = np.hsplit(self._rows, self._starts[1:-1])
        self._last_input = np.zeros(group.of_inputs.size)
        # The members whose newest reading was believed.
        self.usable: Mask = np.zeros(len(group.members), dtype=np.bool_)
        # For each teller, the rows that must pass until none holds a guess.
        self._gaps = np.full(len(senders), float(len(self._rows)))
        place = {name: index for index, name in enumerate(senders)}
        # Where each remote driver's news go. In real time, its input is that of one step later.
        self._remote = {
            name: (
                place[name],
                network.sizes[name].measured,
                drivers_x[-2:, self._told_x[name]],
                drivers_u[group.settings.delay - 3 :, self._told_u[name]],
            )
            for name in self.remote_drivers
        }
        self.kernel = _native.RegressorBuffer(
            measured=group.of_measured,
            inputs=group.of_inputs.size,
            delay=group.settings.delay,
            depth=len(self._rows),
            width=self._starts[-1],
            told_u=self._starts[3],
            rows=self._rows,
            last_input=self._last_input,
            weights=self._assemble(),
            constant=stack(models[name].constant for name in group.members),
            usable=self.usable,
            gaps=self._gaps,
            drivers=Largest([[place[j] for j in models[i].weights] for i in group.members]),
        )

    def advance(self, last_input: Floats, told: Mapping[str, Floats], follows: bool) -> None:
        """Begin a row. `told` holds remote drivers' readings and inputs of the step before."""
        self._last_input[:] = last_input
        self.kernel.advance(follows)
        if not follows:
            return
        for name, (index, split, x, u) in self._remote.items():
            if name in told:
                x[:], u[:] = told[name][:split], told[name][split:]
            else:
                self._gaps[index] = len(self._rows) - 1

    def rows_with(self, inputs: Floats) -> Floats:
        """The rows that a step model reads, with nothing but these inputs of the members."""
        rows = np.zeros_like(self._rows[:-2])
        rows[:, self._starts[1] : self._starts[2]] = inputs
        return rows.ravel()

    def effect_of(self, name: str, inputs: list[int]) -> scipy.sparse.csr_array:
        """From the rows that its model reads to what these inputs add to a member's states."""
        group, size = self._group, self._group.network.sizes[name]
        first = self._starts[1] + group.of_inputs[name].start
        blocks = [
            (0, t * self._starts[-1] + first + k, weights[: size.states, [size.measured + k]])
            for t, weights in enumerate(self._models[name].weights[name])
            for k in inputs
        ]
        return sparse_from_blocks(blocks, (size.states, self._rows[2:].size))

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
        return sparse_from_blocks(blocks, (group.of_measured.size, self._rows[2:].size))
