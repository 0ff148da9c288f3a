"""The solvers that learn from data, by their names in a scenario."""

from collections.abc import Callable, Mapping

from d3lmpc_core import baselines, fast, paper
from d3lmpc_core.group import Group
from d3lmpc_core.recording import Recording
from d3lmpc_core.responses import CostRoots
from d3lmpc_core.solver import Preparation, Solver

Prepare = Callable[[Group, Mapping[str, Recording], Mapping[str, CostRoots]], Preparation[Solver]]
SOLVERS: dict[str, Prepare] = {
    "fast": fast.prepare,
    "paper": paper.prepare,
    "centralized_data": baselines.prepare_centralized,
}
