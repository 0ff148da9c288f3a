"""How each solver learns from data, by its name in a scenario."""

from collections.abc import Callable, Mapping

from d3lmpc_core.errors import InputError
from d3lmpc_core.identification.recording import Recording
from d3lmpc_core.problem.cost_roots import CostRoots
from d3lmpc_core.problem.group import Group
from d3lmpc_core.solvers.contract import Preparation, Solver
from d3lmpc_core.solvers.fast import iteration as fast
from d3lmpc_core.solvers.paper import iteration as paper

Prepare = Callable[[Group, Mapping[str, Recording], Mapping[str, CostRoots]], Preparation[Solver]]


def _given_the_model(
    group: Group, recordings: Mapping[str, Recording], costs: Mapping[str, CostRoots]
) -> Preparation[Solver]:
    """A controller may record under any solver's name, but cannot learn for these."""
    raise InputError(f"the solver {group.settings.solver} needs a model; use `d3lmpc simulate`")


SOLVERS: dict[str, Prepare] = {
    "fast": fast.prepare,
    "paper": paper.prepare,
    "centralized_data": paper.prepare_centralized,
    "model_based": _given_the_model,
    "centralized_model": _given_the_model,
}
