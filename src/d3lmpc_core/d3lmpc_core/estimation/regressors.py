"""The last steps of the members and their in-neighbours, on which the one-step models predict."""

from collections.abc import Mapping

import numpy as np

from d3lmpc_core import _native
from d3lmpc_core.identification.one_step import OneStepModel
from d3lmpc_core.numerics.arrays import Floats, Mask, sparse_from_blocks, stack
from d3lmpc_core.numerics.kernels import Largest
from d3lmpc_core.problem.group import Group


class RegressorBuffer:
    """A row for each step, the newest last: the members' own signals, then those that were sent.

    A member corrects its own readings, but knows its in-neighbours' only as they sent them, a step
    late. That holds for those in the same group too, so that grouping changes nothing.
    """

    def __init__(self, group: Group, models: Mapping[str, OneStepModel]) -> None:
        self._group, network = group, group.network
        incoming = {j for i in group.members for j in network.graph.predecessors(i)}
        remote = network.ordered(incoming - group.index.keys())
        self._senders = senders = {name: k for k, name in enumerate(group.members + remote)}
        sent_x, sent_u = (network.layout(kind, list(senders)) for kind in ("measured", "inputs"))
        self._layouts = group.of_measured, group.of_inputs, sent_x, sent_u
        self._starts = np.cumsum([0, *(layout.size for layout in self._layouts)])
        self._rows = np.zeros((group.settings.history + 3, self._starts[-1]))
        # Views of the rows, by kind of signal.
        self.x, self._u, remote_x, remote_u = np.hsplit(self._rows, self._starts[1:-1])
        self._last_input = np.zeros(group.of_inputs.size)
        # The members whose newest reading was valid.
        self.usable: Mask = np.zeros(len(group.members), dtype=np.bool_)
        # For each sender, the steps until its last missing message has left the buffer.
        self._gaps = np.full(len(senders), float(len(self._rows)))
        # Where each remote sender's signals go. In real time, its input is that of one step later.
        self._remote = {
            j: (remote_x[-2:, sent_x[j]], remote_u[group.settings.delay - 3 :, sent_u[j]])
            for j in remote
        }
        self._constant = stack(models[name].constant for name in group.members)
        self._bind(models)

    def switch(self, models: Mapping[str, OneStepModel]) -> None:
        """A new model predicts the last step as the old one did, so the load estimates hold."""
        earlier = self._weights
        self._bind(models)
        self._constant += (earlier - self._weights) @ self._rows[1:-1].ravel()

    def advance(self, last_input: Floats, sent: Mapping[str, Floats], follows: bool) -> None:
        """Begin a row. `sent` holds remote senders' readings and inputs of the step before."""
        self._last_input[:] = last_input
        self.kernel.advance(follows)
        for name, (x, u) in self._remote.items() if follows else ():
            if name in sent:
                x[:], u[:] = sent[name][: x.shape[1]], sent[name][x.shape[1] :]
            else:
                self._gaps[self._senders[name]] = len(self._rows) - 1

    def correct_input(self, applied: Floats) -> None:
        """Before `advance`: the input of the newest row was `applied`, where that is not NaN."""
        np.copyto(self._u[-1], applied, where=~np.isnan(applied))

    def rows_with(self, inputs: Floats) -> Floats:
        """The rows that a model reads, with nothing but these inputs of the members."""
        rows = np.zeros_like(self._rows[2:])
        rows[:, self._starts[1] : self._starts[2]] = inputs
        return rows.ravel()

    def column(self, lag: int, part: int, name: str) -> int:
        """Where a subsystem's signals begin in those rows, in part x, u, sent x or sent u."""
        return int(lag * self._starts[-1] + self._starts[part] + self._layouts[part][name].start)

    def _bind(self, models: Mapping[str, OneStepModel]) -> None:
        group, blocks = self._group, []
        for name in group.members:
            top = group.of_measured[name].start
            for j, weights in models[name].weights.items():
                parts = np.split(weights, [group.network.sizes[j].measured], axis=2)
                for part, by_lag in enumerate(parts, 0 if j == name else 2):
                    blocks += [(top, self.column(t, part, j), own) for t, own in enumerate(by_lag)]
        self._weights = sparse_from_blocks(blocks, (group.of_measured.size, self._rows[2:].size))
        self.kernel = _native.RegressorBuffer(
            measured=group.of_measured,
            inputs=group.of_inputs.size,
            delay=group.settings.delay,
            depth=len(self._rows),
            width=self._starts[-1],
            sent_u=self._starts[3],
            rows=self._rows,
            last_input=self._last_input,
            weights=self._weights,
            constant=self._constant,
            usable=self.usable,
            gaps=self._gaps,
            incoming=Largest(
                [[self._senders[j] for j in models[i].weights] for i in group.members]
            ),
        )
