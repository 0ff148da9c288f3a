"""One pass that moves inputs towards limits on their sums, each within its own bounds."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse

from d3lmpc_core.numerics.arrays import Floats, Layout, Mask, sparse_from_blocks, stack
from d3lmpc_core.numerics.kernels import Product, any_of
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
        rows = scipy.sparse.vstack([sums, normals], format="csr")
        self._low = stack([np.array([c.low for c in couplings]), np.full(of_faces.size, -np.inf)])
        self._high = stack(
            [np.array([c.high for c in couplings]), *(f[:, -1] for f in faces.values())]
        )
        largest = abs(units).max(axis=0).toarray().ravel()
        self._metric = 1 / np.where(largest > 0, largest, 1.0) ** 2
        # The inputs that are in several limits.
        self.overlapping: Mask = (units != 0).sum(axis=0) > 1
        # Passes never end on such equations, and only come ever nearer.
        self._tolerance = group.settings.tolerance
        endless = (self._low == self._high) & (abs(rows) @ self.overlapping > 0)
        self._accuracy = np.where(endless, self._tolerance, _ROUNDING)

        positive, negative = rows.maximum(0), rows.minimum(0)
        self._sums, self._sizes = Product(rows), Product(abs(rows))
        self._ranges = _both_ways(positive, negative)
        self._rooms = _both_ways(positive.power(2), negative.power(2))
        self._pushes = _both_ways(positive.T, negative.T)
        self._counts = Product(abs(rows).sign().T.tocsr())

    def excess(self, claims: Floats, roughly: bool = False) -> tuple[Floats, Floats]:
        """How far each sum may be above its limits, or if negative below them; and its size.

        It is zero within rounding, or `roughly` within the solver's tolerance.
        """
        u = claims[U]
        sums = least = most = self._sums(u)
        if any_of(claims[LEAST] <= claims[MOST]):
            ends = self._ranges(np.minimum(u, claims[LEAST]), np.maximum(u, claims[MOST])).reshape(
                2, -1
            )
            # Where no choice suits all that a device may apply, its command counts.
            least, most = np.where(ends[1] - ends[0] > self._high - self._low, sums, ends)
        excess = np.maximum(most - self._high, 0.0) + np.minimum(least - self._low, 0.0)
        size = self._sizes(np.abs(u)) + np.abs(sums - excess)
        return excess * (
            np.abs(excess) > (self._tolerance if roughly else self._accuracy) * size
        ), size

    def moves(self, claims: Floats, excess: Floats) -> tuple[Floats, Mask]:
        """Each input's move, and the broken limits in which nothing has room to move."""
        down, up = (
            self._metric * (claims[U] > claims[LOW]),
            self._metric * (claims[U] < claims[HIGH]),
        )
        falling, rising = self._rooms(down, up).reshape(2, -1)
        room = np.where(excess > 0, falling, rising)
        steps = excess / np.where(room > 0, room, np.inf)
        falls, rises = self._pushes(np.maximum(steps, 0), np.minimum(steps, 0)).reshape(2, -1)
        asked = np.maximum(self._counts(np.sign(np.abs(steps))), 1)
        return -(down * falls + up * rises) / asked, (excess != 0) & (room == 0)

    def inputs_of(self, limits: Mask) -> Mask:
        return self._counts(limits.astype(np.float64)) > 0


def _both_ways(positive: Any, negative: Any) -> Product:
    """From (a, b) to (positive a + negative b, negative a + positive b)."""
    return Product(
        scipy.sparse.csr_array(scipy.sparse.bmat([[positive, negative], [negative, positive]]))
    )


def _sums(couplings: Sequence[Coupling], layout: Layout) -> scipy.sparse.csr_array:
    blocks = [
        (row, layout[term.subsystem].start + term.number, np.array([[term.factor]]))
        for row, coupling in enumerate(couplings)
        for term in coupling.terms
        if term.subsystem in layout
    ]
    return sparse_from_blocks(blocks, (len(couplings), layout.size))
