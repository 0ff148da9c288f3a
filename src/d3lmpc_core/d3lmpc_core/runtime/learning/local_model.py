"""What one subsystem identifies from a dataset."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from d3lmpc_core.identification.dataset import Dataset
from d3lmpc_core.identification.one_step import OneStepModel
from d3lmpc_core.identification.recording import Recording
from d3lmpc_core.identification.settings import IDENTIFICATION
from d3lmpc_core.numerics.arrays import Floats
from d3lmpc_core.problem.cost_roots import CostRoots
from d3lmpc_core.problem.group import Group
from d3lmpc_core.problem.parts import without
from d3lmpc_core.solvers.fast.columns import Columns, learn_columns
from d3lmpc_core.solvers.fast.generations import marks


@dataclass(eq=False)
class LocalModel:
    """`columns` are its responses for the `fast` solver, and empty for any other."""

    group: Group
    name: str
    dataset: Dataset
    columns: Columns = field(default_factory=Columns)

    @cached_property
    def one_step(self) -> OneStepModel:
        network, history, dataset = self.group.network, self.group.settings.history, self.dataset
        if self.name in dataset.left_out:
            return OneStepModel.unknown(self.name, network.sizes[self.name], history)
        present = without(network, dataset.left_out)
        return OneStepModel.fit(present, self.name, dataset.recordings, history)


@dataclass(frozen=True, eq=False)
class Identifier:
    """`first` holds the recordings that all began with. They fix the operating point for good."""

    group: Group
    first: Mapping[str, Recording]
    costs: Mapping[str, CostRoots]

    def first_dataset(self, name: str) -> Dataset:
        """The first recordings, less those of optional subsystems that were not there for them."""
        optional = self.group.settings.optional
        sources = self.group.network.sources(name, self.group.settings.locality)
        fixed = next((i for i in sources if i not in optional), name)

        def was_there(i: str) -> bool:
            steps = _measured_steps(self.first[fixed])
            common = np.intersect1d(steps, _measured_steps(self.first[i]), assume_unique=True)
            return len(common) > IDENTIFICATION.least_overlap * len(steps)

        there = {
            i: self.first[i]
            for i in sources
            if i not in optional or (i in self.first and was_there(i))
        }
        if name not in there:
            return Dataset({}, frozenset([name]))
        return Dataset(there, frozenset(sources - there.keys()))

    def identify(self, name: str, dataset: Dataset) -> LocalModel:
        """A model that passes all the checks of learning. Else it raises a `DataError`."""
        model, settings = LocalModel(self.group, name, dataset), self.group.settings
        drift = np.zeros(self.group.network.sizes[name].states)
        columns = Columns(drift=drift, follows_load=settings.offset_free)
        if settings.solver == "fast" and name not in dataset.left_out:
            network, recordings = without(self.group.network, dataset.left_out), dataset.recordings
            columns = learn_columns(network, name, recordings, self.costs, settings)
            points = {j: self._centre(self.first.get(j), j) for j in network.incoming(name, 1)}
            if any((self._centre(recordings[j], j) != own).any() for j, own in points.items()):
                drift = model.one_step.drift(name, points)[: len(columns.drift)]
                columns = learn_columns(network, name, recordings, self.costs, settings, drift)
        marked = marks(dataset.generations, dataset.left_out)
        model.columns = replace(columns, payload=columns.payload | marked)
        return model

    def _centre(self, recording: Recording | None, name: str) -> Floats:
        """The operating point of a recording: readings, then inputs."""
        if recording is None:
            size = self.group.network.sizes[name]
            return np.zeros(size.measured + size.inputs)
        return np.concatenate(recording.centre(self.group.settings))


def _measured_steps(recording: Recording) -> Floats:
    return recording.steps[np.isfinite(recording.measured).all(axis=1)].astype(np.float64)
