"""What one subsystem's learning makes of the data."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

from d3lmpc.rehearsal.missing_edges import Edge
from d3lmpc.rehearsal.settings import VERDICT
from d3lmpc.rehearsal.verdict import doubt_text
from d3lmpc.scenario.problem import Problem
from d3lmpc_core.errors import DataError, NotLocalizableError
from d3lmpc_core.identification.diagnosis import Diagnosis
from d3lmpc_core.identification.predictor import Regression
from d3lmpc_core.identification.recording import Recording
from d3lmpc_core.problem.cost_roots import CostRoots
from d3lmpc_core.problem.dimensions import regressor_count
from d3lmpc_core.solvers.fast.columns import checked_responses

# Beyond these, control is noticeably worse than it could be.
_NOTABLE_DOUBT = 0.05
_NOTABLE_ERROR = 0.5


@dataclass
class Assessment:
    """A figure is NaN where a fault keeps it from being known."""

    name: str
    samples: int
    needed: int
    unknowns: int
    rank: int = 0
    condition: float = math.nan
    error: float = math.nan
    doubt: float = math.nan
    leak: float = math.nan
    fault: DataError | None = None
    advice: list[str] = field(default_factory=list)
    # Advice that is given only where there is a fault.
    on_history: list[str] = field(default_factory=list)


def assess(
    problem: Problem,
    name: str,
    recordings: Mapping[str, Recording],
    costs: Mapping[str, CostRoots],
    missing: Edge | None,
) -> Assessment:
    """The fault is the very one at which this subsystem's node would refuse."""
    network, settings = problem.network, problem.settings
    regression = Regression(network, name, recordings, settings)
    hankel, unknowns = regression.hankel, regressor_count(network, name, settings)
    # Each episode spends some samples on its first window.
    spent = hankel.samples - hankel.complete_windows
    result = Assessment(name, hankel.samples, unknowns + max(spent, settings.depth - 1), unknowns)
    try:
        predictor = regression.unchecked_predictor()
        result.rank, result.condition = predictor.rank, predictor.condition
        result.error, judged_error = regression.held_back_errors()
        responses = checked_responses(regression, predictor, costs)
        result.leak, result.doubt = responses.leak, responses.effect_errors.max(initial=0.0)
    except DataError as fault:
        result.fault = fault
        if isinstance(fault, NotLocalizableError):
            result.leak = fault.leak

    if missing is not None:
        result.advice.append(
            f"{missing.source} seems to drive {name}: its signals cut the one-step error from "
            f"{missing.before:.0%} to {missing.after:.0%} of the change; add the edge "
            f"{missing.source} -> {name}"
        )
    else:
        fit = Diagnosis(network, name, recordings, settings.history)
        for cure in (cure for cure in fit.remedies() if cure.text != str(result.fault)):
            (result.on_history if cure.of_history else result.advice).append(cure.text)
    if result.fault or result.advice:
        return result
    if _NOTABLE_DOUBT < result.doubt <= VERDICT.doubt:
        result.advice.append(doubt_text(name, result.doubt))
    elif judged_error > _NOTABLE_ERROR and not predictor.is_exact:
        result.advice.append(
            f"{name} predicts little better than no change; record more samples, with more "
            "dither, or lengthen the period or the horizon"
        )
    return result
