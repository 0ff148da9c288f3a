"""How each solver learns from data, by its name in a scenario."""

from collections.abc import Callable, Mapping

from d3lmpc_core.errors import InputError
from d3lmpc_core.identification.recording import Recording
from d3lmpc_core.problem.cost_roots import CostRoots
from d3lmpc_core.problem.group import Group
from d3lmpc_core.solvers.contract import Preparation, Solver
from d3lmpc_core.solvers.fast import iteration as fast
from d3lmpc_core.solvers.fast.columns import Columns
from d3lmpc_core.solvers.paper import iteration as paper

# From the neighbourhood's recordings and weights, and for `fast` the members' own columns.
Prepare = Callable[
    [Group, Mapping[str, Recording], Mapping[str, CostRoots], Mapping[str, Columns]],
    Preparation[Solver],
]


def _given_the_model(group: Group, *_: object) -> Preparation[Solver]:
    """A controller may record under any solver's name, but cannot learn for these."""
    raise InputError(f"the solver {group.settings.solver} needs a model; use `d3lmpc simulate`")


SOLVERS: dict[str, Prepare] = {
    "fast": fast.prepare,
    "paper": paper.prepare,
    "centralized_data": paper.prepare_centralized,
    "model_based": _given_the_model,
    "centralized_model": _given_the_model,
}
