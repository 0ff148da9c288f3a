"""What follows the horizon: a patch's one-step model, steered by its least-cost law.

A response is continued by that law until it has died away. What it costs on the way is paid by
the plan, as rows that have a weight and no limits.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from d3lmpc_core.identification.predictor import PatchModel
from d3lmpc_core.numerics.arrays import Floats, triangular_factor
from d3lmpc_core.solvers.fast.tuning import RESPONSES

_STEPS_AT_ONCE = 10
# Shapes and rows weaker than this are left out.
_FAINT = 1e-7


@dataclass(frozen=True, eq=False)
class TailLaw:
    """Under u = gain z, all that follows z costs |to_go z|²."""

    model: PatchModel
    gain: Floats
    to_go: Floats

    @classmethod
    def of(
        cls, model: PatchModel, state_cost: Floats, input_cost: Floats, move_cost: Floats
    ) -> "TailLaw":
        """The costs are roots of the weights on the patch's states, inputs and their moves.

        If moves have a cost, the model must be one `with_last_input`.
        """
        n, m = model.b.shape
        on_states = state_cost @ np.eye(state_cost.shape[1], n)
        moves = np.eye(m, m + n) - np.eye(m, m + n, n)
        stage = np.vstack([input_cost @ np.eye(m, m + n), move_cost @ moves])
        law = stationary_law(model.a, model.b, on_states, stage, RESPONSES.tail_steps)
        return cls(model, *law)

    def follow(self, causes: Floats, states: int) -> tuple[Floats, Floats]:
        """The states x(H+1..) and inputs u(H..) of each column of `causes`, until all are still."""
        model = self.model
        closed = model.a + model.b @ self.gain
        z = [model.final @ causes]
        size = np.zeros(causes.shape[1])
        while len(z) <= RESPONSES.tail_steps:
            for _ in range(_STEPS_AT_ONCE):
                z.append(closed @ z[-1])
            recent = np.array(z[-_STEPS_AT_ONCE - 1 :])
            size = np.maximum(size, np.abs(recent).max(axis=(0, 1)))
            # A measured disturbance stays, so its response only comes to rest.
            if (np.ptp(recent[_STEPS_AT_ONCE // 2 :], axis=0) <= RESPONSES.died_away * size).all():
                break
        path = np.array(z)
        return path[1:, :states], self.gain @ path[:-1]


def with_last_input(model: PatchModel, final: Floats) -> PatchModel:
    """The same model, whose state ends with the last input. `final` gives the horizon's last."""
    m = len(final)
    return PatchModel(
        np.pad(model.a, (0, m)), np.vstack([model.b, np.eye(m)]), np.vstack([model.final, final])
    )


class Tail(NamedTuple):
    """One subsystem's responses past the horizon, in a form that is short enough to send.

    They are mixes of a few `shapes` over time. `parts[i]` is indexed [shape, signal, response],
    where the signals are subsystem i's states, then its inputs.
    """

    shapes: Floats
    parts: dict[str, Floats]

    @classmethod
    def of(cls, paths: Mapping[str, Floats]) -> "Tail":
        """From each subsystem's part, indexed [time, signal, response]."""
        whole = np.concatenate(list(paths.values()), axis=1)
        whole = whole.reshape(len(whole), -1)
        size = np.linalg.norm(whole, axis=0)
        shapes, strengths, _ = np.linalg.svd(whole / np.where(size > 0, size, 1.0), False)
        shapes = shapes[:, : max(1, np.count_nonzero(strengths > _FAINT))]
        return cls(shapes, {i: np.tensordot(shapes, path, (0, 0)) for i, path in paths.items()})


def telling_mixes(free: Floats) -> Floats:
    """Orthonormal mixes of a tail's costed rows that hold all that the `free` responses move.

    The rest of the tail's cost is the same for every plan.
    """
    mixes, strengths, _ = np.linalg.svd(free, full_matrices=False)
    return np.asarray(mixes[:, strengths > 100 * _FAINT].T)


def stationary_law(a: Floats, b: Floats, q: Floats, r: Floats, steps: int) -> tuple[Floats, Floats]:
    """The gain, and the root of the cost from the next state on, for the weights' roots q and r.

    r weighs the inputs, and if it has further columns, the state beside them. This is the Riccati
    recursion on square roots, which bears weights many orders apart, and modes that no input
    reaches.
    """
    m = b.shape[1]
    stage = np.pad(r, [(0, 0), (0, m + len(a) - r.shape[1])])
    after: Floats = np.zeros((0, len(a)))
    gain: Floats = np.zeros((m, len(a)))
    for _ in range(steps):
        following = np.vstack([q, after]) @ np.hstack([b, a])
        factor = triangular_factor(np.vstack([following, stage]))
        earlier, gain = gain, -np.asarray(np.linalg.solve(factor[:m, :m], factor[:m, m:]), float)
        after = factor[m:, m:]
        if np.abs(gain - earlier).max(initial=0.0) < 1e-10 * np.abs(gain).max(initial=0.0):
            break
    return gain, after
