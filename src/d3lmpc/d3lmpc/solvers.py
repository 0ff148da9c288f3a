"""Builds any solver for a whole network in one process."""

from collections.abc import Mapping
from typing import Protocol

from threadpoolctl import threadpool_limits

from d3lmpc.progress import Progress
from d3lmpc_core.arrays import Floats
from d3lmpc_core.centralized import CentralizedModel
from d3lmpc_core.controller import Controller
from d3lmpc_core.group import Group
from d3lmpc_core.local import LocalLoop
from d3lmpc_core.messages import Commands
from d3lmpc_core.recording import Recording
from d3lmpc_core.registry import SOLVERS
from plant_sim.linear import LinearPlant

# The solvers that run as ROS nodes, and those that are given A and B instead of data.
DISTRIBUTED = tuple(SOLVERS)
GIVEN_THE_MODEL = ("centralized_model",)


class Stepper(Protocol):
    def step(self, x: Floats, step: int | None = None) -> Commands: ...


def from_model(group: Group, plant: LinearPlant) -> Stepper:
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
