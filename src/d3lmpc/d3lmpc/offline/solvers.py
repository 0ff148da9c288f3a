"""Builds any solver for a whole network in one process."""

from collections.abc import Mapping
from typing import Protocol

from threadpoolctl import threadpool_limits

from d3lmpc.progress import Progress
from d3lmpc_core.baselines.centralized import CentralizedModel
from d3lmpc_core.baselines.model_based import ModelBased
from d3lmpc_core.identification.dataset import DatasetFiles
from d3lmpc_core.identification.recording import Recording
from d3lmpc_core.messages import Commands
from d3lmpc_core.numerics.arrays import Floats
from d3lmpc_core.problem.group import Group
from d3lmpc_core.runtime.applied import AppliedInputs
from d3lmpc_core.runtime.controller import Controller
from d3lmpc_core.runtime.in_process import InProcessLoop
from plant_sim.linear import LinearPlant
from plant_sim.plant import SimulatedPlant


class Stepper(Protocol):
    applied: AppliedInputs

    def step(self, x: Floats, step: int | None = None) -> Commands: ...


def from_model(group: Group, plant: SimulatedPlant) -> Stepper:
    assert isinstance(plant, LinearPlant)
    if group.settings.solver == "model_based":
        with threadpool_limits(1):
            return ModelBased(group, plant.a, plant.b)
    return CentralizedModel(
        group, plant.a, plant.b, -plant.b if group.of_disturbances.size else None
    )


def from_data(
    group: Group,
    recordings: Mapping[str, Recording],
    progress: Progress | None = None,
    files: DatasetFiles | None = None,
) -> InProcessLoop:
    # The matrices are small, so BLAS threads would only get in each other's way.
    with threadpool_limits(1), group.headings.in_errors():
        loop, count = InProcessLoop(Controller(group, recordings, files=files)), len(group.members)
        for done in loop.learning():
            if progress is not None:
                progress.show("learning", min(done, count), count)
    return loop
