"""What one subsystem learns on its own, from the recordings of its neighbourhood."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from d3lmpc_core.identification.predictor import Regression
from d3lmpc_core.identification.recording import Recording
from d3lmpc_core.messages import Payload
from d3lmpc_core.numerics.arrays import Floats
from d3lmpc_core.problem.cost_roots import CostRoots
from d3lmpc_core.problem.network import Network
from d3lmpc_core.problem.settings import Settings
from d3lmpc_core.solvers.fast.further_rows import as_payload
from d3lmpc_core.solvers.fast.responses import localized_responses

_DEVIATIONS_IN_RANGE = 4.0


class Figures(NamedTuple):
    """For the summary of a run."""

    samples: float = 0.0
    condition: float = 1.0
    noise: float = 0.0
    leak: float = 0.0


@dataclass(frozen=True, eq=False)
class Columns:
    """A subsystem's responses as it sends them to its partners, and what it keeps to itself."""

    payload: Payload = field(default_factory=dict)
    drift: Floats = field(default_factory=lambda: np.zeros(0))
    # The size of its recorded signals, in units of its cost.
    scale: float = 1.0
    # See `Responses`.
    effect_error: float = 0.0
    figures: Figures = Figures()  # noqa: RUF009


def learn_columns(
    network: Network,
    name: str,
    recordings: Mapping[str, Recording],
    costs: Mapping[str, CostRoots],
    settings: Settings,
    drift: Floats | None = None,
) -> Columns:
    """`drift` replaces that of the data, for plans about another operating point than theirs."""
    predictor = Regression(network, name, recordings, settings).predictor()
    if drift is not None:
        predictor = replace(predictor, drift=drift)
    responses = localized_responses(network, name, predictor, costs, settings)
    states = recordings[name].measured_moments.std[: network.sizes[name].states]
    inputs = recordings[name].input_moments.std
    return Columns(
        payload=as_payload(responses, _DEVIATIONS_IN_RANGE * np.append(states, inputs)),
        drift=predictor.drift,
        scale=float(np.abs(np.append(costs[name].q * states, costs[name].r * inputs)).max()),
        effect_error=responses.effect_error,
        figures=Figures(predictor.samples, predictor.condition, predictor.noise, responses.leak),
    )
