"""One subsystem's columns of Φ: the affine set of its achievable, localized responses.

A subsystem's part of a trajectory is its states x(1..H), then its inputs u(0..H-1), each stacked
by time. At locality + 1 hops the states are zero, and the part holds the inputs alone.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from d3lmpc_core.errors import NotLocalizableError
from d3lmpc_core.numerics.arrays import Floats, Layout
from d3lmpc_core.problem.cost_roots import CostRoots
from d3lmpc_core.problem.network import Network
from d3lmpc_core.solvers.paper.behaviour import Behaviour, not_excited

# The share of a response that may miss a constraint, or lie outside the data, by rounding.
MISS_LIMIT = 1e-6


@dataclass(frozen=True, eq=False)
class Column:
    """The responses are `forced + free @ anything`, with a column for each of the owner's states.

    `parts` gives the rows of each subsystem in `patch`.
    """

    patch: list[str]
    parts: Layout
    forced: Floats
    free: Floats
    # Below this share of the largest entry, an entry cannot be told from zero.
    precision: float
    figures: dict[str, float]

    def least_cost(self, costs: Mapping[str, CostRoots], horizon: int) -> Floats:
        """The responses of least cost."""
        free, forced = (self._weighted(costs, horizon, part) for part in (self.free, self.forced))
        best: Floats = self.forced - self.free @ (np.linalg.pinv(free) @ forced)
        return best

    def reach(self, costs: Mapping[str, CostRoots], horizon: int) -> dict[str, Floats]:
        """For each part, the most that a free response of unit cost moves each of its rows."""
        of_unit_cost = self.free @ np.linalg.pinv(self._weighted(costs, horizon, self.free))
        reach = np.linalg.norm(of_unit_cost, axis=1)
        return {name: reach[self.parts[name]] for name in self.patch}

    def _weighted(self, costs: Mapping[str, CostRoots], horizon: int, responses: Floats) -> Floats:
        """A matrix whose squared column norms are the costs of these responses."""
        blocks, count = [], responses.shape[1]
        for name in self.patch:
            q, r, q_terminal = costs[name]
            part = responses[self.parts[name]]
            x, u = np.split(part, [len(part) - horizon * len(r)])
            if len(x):
                blocks += [
                    *np.array([q] * (horizon - 1) + [q_terminal])
                    @ x.reshape(horizon, len(q), count)
                ]
            blocks += [*r @ u.reshape(horizon, len(r), count)]
        return np.vstack(blocks)


def localized_column(network: Network, name: str, behaviour: Behaviour, locality: int) -> Column:
    """Impose x(0) = I on `name`, no state beyond `locality` hops, and no input one further."""
    horizon = len(behaviour.later)
    patch, inside = network.patch(name, locality), network.outgoing(name, locality)
    of_states, of_inputs = (network.layout(kind, behaviour.names) for kind in ("states", "inputs"))
    times = np.arange(horizon)[:, None] * of_inputs.size
    inputs = {i: (times + of_inputs.indices(i)).ravel() for i in patch}
    own = of_states.indices(name)
    causes = np.concatenate([*inputs.values(), horizon * of_inputs.size + own])
    states = behaviour.later[:, :, causes]

    within = np.concatenate([of_states.indices(i) for i in inside])
    escaping = np.delete(states, within, axis=1).reshape(-1, len(causes))
    precision = max(1e-9, 100 * behaviour.figures.get("noise", 0.0))
    forced, free = meet(escaping, len(own), precision * np.abs(states).max())
    chosen = np.zeros((behaviour.later.shape[2], len(own) + free.shape[1]))
    chosen[causes] = solutions = np.hstack([forced, free])
    x = states @ solutions

    largest = np.maximum(np.abs(x).max(axis=(0, 1)), np.abs(solutions).max(axis=0))
    leak = float((np.abs(escaping @ solutions) / largest).max(initial=0.0))
    if leak > MISS_LIMIT:
        raise NotLocalizableError(name, locality, leak)
    if (seen := behaviour.seen) is not None:
        unexcited = seen.T @ (seen[:, : len(chosen)] @ chosen)
        unexcited[: len(chosen)] -= chosen
        if (np.abs(unexcited) > 100 * MISS_LIMIT * largest).any():
            raise not_excited(name, network.sources(name, locality))

    for signals in (x, chosen):
        signals[np.abs(signals) < precision * largest] = 0.0
    x *= behaviour.state_unit[:, None]
    u = chosen[: horizon * of_inputs.size] * np.tile(behaviour.input_unit, horizon)[:, None]
    parts = {
        i: np.vstack([*(x[:, of_states[i]] if i in inside else ()), u[inputs[i]]]) for i in patch
    }
    stacked = np.vstack(list(parts.values()))
    return Column(
        patch,
        Layout({i: len(part) for i, part in parts.items()}),
        stacked[:, : len(own)] / behaviour.state_unit[own],
        stacked[:, len(own) :],
        precision,
        behaviour.figures | {"leak": leak},
    )


def meet(constraints: Floats, fixed: int, negligible: float) -> tuple[Floats, Floats]:
    """Solve constraints @ y = 0 in least squares.

    Returns a y for each unit vector in its last `fixed` entries, and a basis of those with zeros
    there. Singular values below `negligible` count as zero.
    """
    movable, given = np.hsplit(constraints, [constraints.shape[1] - fixed])
    count = movable.shape[1]
    left, strengths, right = np.linalg.svd(movable, full_matrices=len(movable) < count)
    rank = int((strengths > negligible).sum())
    answers = -(right[:rank].T / strengths[:rank]) @ (left[:, :rank].T @ given)
    free = np.vstack([right[rank:].T, np.zeros((fixed, count - rank))])
    return np.vstack([answers, np.eye(fixed)]), free
