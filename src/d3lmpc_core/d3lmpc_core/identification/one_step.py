"""What a subsystem's recording says its next reading should be."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from d3lmpc_core.identification.arx import fit_arx
from d3lmpc_core.identification.hankel import Hankel
from d3lmpc_core.identification.recording import Recording
from d3lmpc_core.numerics.arrays import Floats
from d3lmpc_core.problem.network import Network, Size


@dataclass(frozen=True, eq=False)
class OneStepModel:
    """The next measurement is constant + Σ weights[j][t] @ (measured, inputs of j at t).

    j runs over the subsystem and its in-neighbours, and t over `history` + 1 steps, oldest
    first. A measured disturbance is expected to keep its value. The vectors have an entry for
    each measured signal, in its own unit.
    """

    weights: dict[str, Floats]
    constant: Floats
    # The root mean squares of the model's error, and of the signal's change in one step.
    error: Floats
    change: Floats
    low: Floats
    high: Floats
    mean_input: Floats
    input_range: Floats

    @classmethod
    def fit(
        cls, network: Network, name: str, recordings: Mapping[str, Recording], history: int
    ) -> "OneStepModel":
        names, size = network.incoming(name, 1), network.sizes[name]
        hankel = Hankel(network, names, recordings, history + 2)
        centre, std, own = hankel.centre, hankel.std, hankel.of_measured.indices(name)
        rows, signals = hankel.rows(history + 1), hankel.table[:, own]
        fit = fit_arx(signals[rows], rows, (hankel.table, range(history + 1, 0, -1)))
        changes = signals[rows] - signals[rows - 1]
        for k in range(size.states, size.measured):
            fit.weights[:, k], fit.errors[:, k] = 0.0, changes[:, k]
            fit.weights[1 + history * len(std) + own[k], k] = 1.0

        by_time = fit.weights[1:].reshape(history + 1, len(std), len(own)).transpose(0, 2, 1)
        weights = by_time * std[own, None] / std
        measured, inputs = np.split(weights, [hankel.of_measured.size], axis=2)
        return cls(
            weights={
                j: np.dstack(
                    [measured[..., hankel.of_measured[j]], inputs[..., hankel.of_inputs[j]]]
                )
                for j in names
            },
            constant=centre[own] + fit.weights[0] * std[own] - weights.sum(axis=0) @ centre,
            error=np.sqrt(fit.variance) * std[own],
            change=np.sqrt((changes**2).mean(axis=0)) * std[own],
            low=np.nanmin(recordings[name].measured, axis=0),
            high=np.nanmax(recordings[name].measured, axis=0),
            mean_input=recordings[name].input_moments.mean,
            input_range=np.nanmax(inputs := recordings[name].inputs, 0) - np.nanmin(inputs, 0),
        )

    @classmethod
    def unknown(cls, name: str, size: Size, history: int) -> "OneStepModel":
        """For a subsystem with no data. It is wider than any reading, so that all are valid."""
        weights = np.zeros((history + 1, size.measured, size.measured + size.inputs))
        wide = np.full(size.measured, 1e50)
        inputs = np.zeros(size.inputs)
        return cls({name: weights}, 0 * wide, wide, wide, -wide, wide, inputs, inputs + 1e50)

    def drift(self, name: str, points: Mapping[str, Floats]) -> Floats:
        """The change of the readings of `name` in one step, from rest at these points."""
        following = self.constant + sum(w.sum(axis=0) @ points[j] for j, w in self.weights.items())
        return np.asarray(following - points[name][: len(following)])
