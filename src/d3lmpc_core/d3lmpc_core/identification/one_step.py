"""What a subsystem's recording says its next reading should be."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from d3lmpc_core.identification.hankel import Hankel
from d3lmpc_core.identification.recording import Recording
from d3lmpc_core.numerics.arrays import Floats
from d3lmpc_core.problem.network import Network

# Directions of the data weaker than this, relative to the strongest, are rounding error.
_RANK_TOLERANCE = 1e-8


@dataclass(frozen=True, eq=False)
class OneStepModel:
    """The next measurement is constant + Σ weights[j][t] @ (measured, inputs of j at t).

    j runs over the subsystem and its direct drivers, and t over `history` + 1 steps, oldest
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

    @classmethod
    def fit(
        cls, network: Network, name: str, recordings: Mapping[str, Recording], history: int
    ) -> "OneStepModel":
        names, size = network.incoming(name, 1), network.sizes[name]
        hankel = Hankel(network, names, recordings, history + 2)
        centre, std = hankel.centre, hankel.std
        own = hankel.of_measured.indices(name)

        past = [hankel.at(t, np.s_[:]) for t in range(history + 1)]
        regressors = np.vstack([*past, np.ones(hankel.windows)]).T
        now, following = past[-1][own].T, hankel.at(history + 1, own).T
        fitted = scipy.linalg.lstsq(
            regressors, following, cond=_RANK_TOLERANCE, lapack_driver="gelsy"
        )[0]
        for k in range(size.states, size.measured):
            fitted[:, k] = 0.0
            fitted[history * len(std) + own[k], k] = 1.0
        freedom = max(len(regressors) - regressors.shape[1], 1)
        error = np.sqrt(((following - regressors @ fitted) ** 2).sum(axis=0) / freedom)

        by_time = fitted[:-1].reshape(history + 1, len(std), len(own)).transpose(0, 2, 1)
        weights = by_time * std[own, None] / std
        places = {
            j: np.concatenate(
                [
                    hankel.of_measured.indices(j),
                    hankel.of_inputs.indices(j) + hankel.of_measured.size,
                ]
            )
            for j in names
        }
        return cls(
            weights={j: weights[:, :, columns] for j, columns in places.items()},
            constant=centre[own] + fitted[-1] * std[own] - weights.sum(axis=0) @ centre,
            error=error * std[own],
            change=np.sqrt(((following - now) ** 2).mean(axis=0)) * std[own],
            low=np.nanmin(recordings[name].measured, axis=0),
            high=np.nanmax(recordings[name].measured, axis=0),
            mean_input=recordings[name].input_moments.mean,
        )
