"""Finds the smallest locality at which a network can be controlled."""

from collections.abc import Mapping

from d3lmpc.offline import solvers
from d3lmpc.offline.recorder import record
from d3lmpc.scenario.problem import Problem
from d3lmpc_core.errors import D3lmpcError, DataError, NotLocalizableError
from d3lmpc_core.identification.recording import Recording
from d3lmpc_core.problem.capabilities import GIVEN_THE_MODEL

# As in the schema of `controller.locality`.
_MOST_LOCALITY = 20


def with_smallest_locality(
    problem: Problem,
    subsystem: str,
    leak: float,
    recordings: Mapping[str, Recording] | None = None,
) -> NotLocalizableError:
    """The error for `subsystem`, naming the smallest larger locality that works for everyone.

    `recordings` are the whole network's, by default those that the scenario gives or records.
    """
    cure = _search(problem, recordings)
    return NotLocalizableError(subsystem, problem.settings.locality, leak, cure)


def _search(problem: Problem, recordings: Mapping[str, Recording] | None) -> str:
    for locality in range(problem.settings.locality + 1, _MOST_LOCALITY + 1):
        try:
            if recordings is None and problem.settings.solver not in GIVEN_THE_MODEL:
                recordings = problem.given_data() or record(problem)
            more = _learn(_changed(problem, locality, problem.scenario.data.samples), recordings)
        except NotLocalizableError:
            continue
        except D3lmpcError as error:
            return f"no locality can be shown to work, since at locality {locality}: {error}"
        return f"the smallest that works is {locality}, so set controller.locality to that{more}"
    return (
        f"no locality up to {_MOST_LOCALITY} works; give its neighbours more inputs, "
        "or merge it with them"
    )


def _learn(problem: Problem, recordings: Mapping[str, Recording] | None) -> str:
    """Raise what a run would raise. Return what else must change for it to work."""
    if problem.plant is not None and problem.settings.solver in GIVEN_THE_MODEL:
        solvers.from_model(problem.group(), problem.plant)
        return ""
    data = problem.scenario.data
    try:
        solvers.from_data(problem.group(), recordings or {})
    except DataError as error:
        if isinstance(error, NotLocalizableError) or problem.plant is None or data.file is not None:
            raise
        longer = _changed(problem, problem.settings.locality, None)
        solvers.from_data(longer.group(), record(longer))
        if data.samples is not None or data.saved is not None:
            return f", and record anew with {longer.episodes.steps} samples"
    return ""


def _changed(problem: Problem, locality: int, samples: int | None) -> Problem:
    scenario = problem.scenario
    controller = scenario.controller.model_copy(update={"locality": locality})
    data = scenario.data.model_copy(update={"samples": samples})
    return Problem(scenario.model_copy(update={"controller": controller, "data": data}))
