"""Builds any solver for a whole network in one process."""

import math
from collections.abc import Mapping
from typing import Protocol

from threadpoolctl import threadpool_limits

from d3lmpc.progress import Progress
from d3lmpc_core.baselines.centralized import CentralizedModel
from d3lmpc_core.baselines.model_based import ModelBased, global_rank
from d3lmpc_core.data.recording import Recording
from d3lmpc_core.errors import InputError
from d3lmpc_core.messages import Commands
from d3lmpc_core.numerics.arrays import Floats
from d3lmpc_core.problem.group import Group
from d3lmpc_core.problem.network import Network
from d3lmpc_core.problem.settings import Settings
from d3lmpc_core.runtime.controller import Controller
from d3lmpc_core.runtime.in_process import LocalLoop
from plant_sim.linear import LinearPlant

# The solvers that run as ROS nodes, and those that are given A and B instead of data.
DISTRIBUTED = ("fast", "paper")
GIVEN_THE_MODEL = ("model_based", "centralized_model")
_SPARE_WINDOWS = 1.25


class Stepper(Protocol):
    def step(self, x: Floats, step: int | None = None) -> Commands: ...


def require_distributed(settings: Settings) -> None:
    if settings.solver not in DISTRIBUTED:
        raise InputError(
            f"controller.solver: {settings.solver} is for `d3lmpc simulate`; "
            f"over ROS 2 choose from {', '.join(DISTRIBUTED)}"
        )


def windows_needed(network: Network, settings: Settings) -> int | None:
    """How many windows of exact data to record, or None if the neighbourhoods decide that."""
    if settings.solver != "centralized_data":
        return None
    return math.ceil(_SPARE_WINDOWS * global_rank(network, settings.horizon)) + 10


def from_model(group: Group, plant: LinearPlant) -> Stepper:
    if group.settings.solver == "model_based":
        with threadpool_limits(1):
            return ModelBased(group, plant.a, plant.b)
    return CentralizedModel(group, plant.a, plant.b)


def from_data(
    group: Group, recordings: Mapping[str, Recording], progress: Progress | None = None
) -> LocalLoop:
    loop, count = LocalLoop(Controller(group, recordings)), len(group.members)
    # The matrices are small, so BLAS threads would only get in each other's way.
    with threadpool_limits(1):
        for done in loop.learning():
            if progress is not None:
                progress.show("learning", min(done, count), count)
    return loop
