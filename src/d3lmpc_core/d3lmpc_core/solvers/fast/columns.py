"""What one subsystem learns on its own, from the recordings of its neighbourhood."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from d3lmpc_core.errors import DataError
from d3lmpc_core.identification.dead_time import dead_time_in, dead_time_text
from d3lmpc_core.identification.predictor import Predictor, Regression
from d3lmpc_core.identification.recording import Recording
from d3lmpc_core.messages import Payload
from d3lmpc_core.numerics.arrays import Floats
from d3lmpc_core.problem.cost_roots import CostRoots
from d3lmpc_core.problem.network import Network
from d3lmpc_core.problem.settings import Settings
from d3lmpc_core.solvers.fast.further_rows import as_payload
from d3lmpc_core.solvers.fast.responses import Responses, localized_responses
from d3lmpc_core.solvers.fast.tuning import RESPONSES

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
    # The size of its recorded signals, in units of its cost. With no cost, that of its neighbours'.
    scale: float = 1.0
    # See `Responses` and `Predictor`.
    effect_errors: Floats = field(default_factory=lambda: np.zeros(0))
    follows_load: bool = False
    figures: Figures = Figures()  # noqa: RUF009

    @property
    def doubt(self) -> float:
        """The largest of the `effect_errors` of the inputs that are not held."""
        return float(np.delete(self.effect_errors, list(self.held)).max(initial=0.0))

    @property
    def held(self) -> dict[int, float]:
        """The inputs whose effect is lost in the noise, each with its relative standard error."""
        errors = enumerate(self.effect_errors.tolist())
        return {k: error for k, error in errors if error > RESPONSES.effect_error}


def learn_columns(
    network: Network,
    name: str,
    recordings: Mapping[str, Recording],
    costs: Mapping[str, CostRoots],
    settings: Settings,
    drift: Floats | None = None,
) -> Columns:
    """`drift` replaces that of the data, for plans about another operating point than theirs."""
    regression = Regression(network, name, recordings, settings)
    predictor = regression.unchecked_predictor()
    if drift is not None:
        predictor = replace(predictor, drift=drift)
    responses = checked_responses(regression, predictor, costs)

    def deviations(i: str) -> tuple[Floats, Floats]:
        own = recordings[i]
        return own.measured_moments.std[: network.sizes[i].states], own.input_moments.std

    def scale(i: str) -> float:
        states, inputs = deviations(i)
        return float(np.abs(np.append(costs[i].q * states, costs[i].r * inputs)).max())

    return Columns(
        payload=as_payload(responses, _DEVIATIONS_IN_RANGE * np.append(*deviations(name))),
        drift=predictor.drift,
        scale=scale(name) or max(map(scale, network.sources(name, settings.locality))) or 1.0,
        effect_errors=responses.effect_errors,
        follows_load=predictor.follows_load(settings),
        figures=Figures(predictor.samples, predictor.condition, predictor.noise, responses.leak),
    )


def checked_responses(
    regression: Regression, predictor: Predictor, costs: Mapping[str, CostRoots]
) -> Responses:
    """Raises a `DataError` if the data cannot serve. A dead time explains any of its symptoms."""
    network, name, settings = regression.network, regression.name, regression.settings

    def require_no_dead_time() -> None:
        if (late := dead_time_in(network, name, regression.recordings)) > settings.history:
            raise DataError(dead_time_text(name, settings.dead_time(name) + late)) from None

    try:
        regression.require_trust(predictor)
        responses = localized_responses(network, name, predictor, costs, settings)
    except DataError:
        require_no_dead_time()
        raise
    if (responses.effect_errors > RESPONSES.effect_error).any():
        require_no_dead_time()
    return responses
