"""One pass that moves inputs towards limits on their sums, each within its own bounds."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse

from d3lmpc_core.numerics.arrays import Floats, Layout, Mask, sparse_from_blocks, stack
from d3lmpc_core.problem.coupling import Coupling
from d3lmpc_core.problem.group import Group

# The rows of a table of claims. An input is at U, and can be moved from LOW to HIGH. Its device may
# still apply anything from LEAST to MOST instead, which is an empty range if it does not.
U, LOW, HIGH, LEAST, MOST = range(5)
_ROUNDING = 1e-12


class Projection:
    """Cimmino's method: an input takes the mean of the moves that its broken limits ask of it.

    For one limit, each term that has room gives up as much as the others. The members' polytopes
    count as further limits, so that no move leaves them.
    """

    def __init__(self, group: Group, couplings: Sequence[Coupling], names: Sequence[str]) -> None:
        """`names` are all the parties to these couplings."""
        self.layout = layout = group.network.layout("inputs", names)
        sums, units = _sums(couplings, layout), _sums(group.network.shared_limits_on(names), layout)
        faces = {i: group.objectives[i].u_polytope for i in names if i in group.index}
        of_faces = Layout({name: len(own) for name, own in faces.items()})
        blocks = [(of_faces[i].start, layout[i].start, own[:, :-1]) for i, own in faces.items()]
        normals = sparse_from_blocks(blocks, (of_faces.size, layout.size))
        self._rows = rows = scipy.sparse.vstack([sums, normals], format="csr")
        self._low = stack([np.array([c.low for c in couplings]), np.full(of_faces.size, -np.inf)])
        self._high = stack(
            [np.array([c.high for c in couplings]), *(f[:, -1] for f in faces.values())]
        )
        self._positive, self._negative, self._sizes = rows.maximum(0), rows.minimum(0), abs(rows)
        largest = abs(units).max(axis=0).toarray().ravel()
        self._metric = 1 / np.where(largest > 0, largest, 1.0) ** 2

    def excess(self, claims: Floats) -> tuple[Floats, Floats]:
        """How far each sum may be above its limits, or if negative below them; and its size."""
        u = claims[U]
        sums = least = most = self._rows @ u
        if (claims[LEAST] <= claims[MOST]).any():
            ends = np.column_stack([np.minimum(u, claims[LEAST]), np.maximum(u, claims[MOST])])
            least, most = (self._positive @ ends + self._negative @ ends[:, ::-1]).T
            # Where no choice suits all that a device may apply, its command counts.
            least, most = np.where(most - least > self._high - self._low, sums, [least, most])
        excess = np.maximum(most - self._high, 0.0) + np.minimum(least - self._low, 0.0)
        size = self._sizes @ np.abs(u) + np.abs(sums - excess)
        return np.where(np.abs(excess) > _ROUNDING * size, excess, 0.0), size

    def moves(self, claims: Floats, excess: Floats) -> tuple[Floats, Mask]:
        """Each input's move, and the inputs of broken limits in which nothing has room to move."""
        positive, negative = self._positive, self._negative
        # Down, and up.
        free = self._metric[:, None] * np.column_stack(
            [claims[U] > claims[LOW], claims[U] < claims[HIGH]]
        )
        falling, rising = (positive.power(2) @ free + negative.power(2) @ free[:, ::-1]).T
        room = np.where(excess > 0, falling, rising)
        steps = excess / np.where(room > 0, room, np.inf)
        both = np.column_stack([steps.clip(min=0), steps.clip(max=0)])
        moves = (free * (positive.T @ both + negative.T @ both[:, ::-1])).sum(axis=1)
        asked = self._sizes.sign().T @ (steps != 0)
        return -moves / asked.clip(min=1), self.inputs_of((excess != 0) & (room == 0))

    def inputs_of(self, limits: Mask) -> Mask:
        return np.asarray(self._sizes.T @ limits > 0)


def _sums(couplings: Sequence[Coupling], layout: Layout) -> scipy.sparse.csr_array:
    blocks = [
        (row, layout[term.subsystem].start + term.number, np.array([[term.factor]]))
        for row, coupling in enumerate(couplings)
        for term in coupling.terms
        if term.subsystem in layout
    ]
    return sparse_from_blocks(blocks, (len(couplings), layout.size))
