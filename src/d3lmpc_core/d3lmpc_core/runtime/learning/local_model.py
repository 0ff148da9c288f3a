"""What one subsystem makes of a dataset, and whether fresh data give it anything better."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from d3lmpc_core.errors import DataError
from d3lmpc_core.identification.dataset import Dataset
from d3lmpc_core.identification.hankel import centre_of
from d3lmpc_core.identification.one_step import OneStepModel
from d3lmpc_core.identification.predictor import EXACT, Regression
from d3lmpc_core.identification.recording import Recording, require_movement
from d3lmpc_core.numerics.arrays import Floats, stack
from d3lmpc_core.problem.cost_roots import CostRoots
from d3lmpc_core.problem.group import Group
from d3lmpc_core.problem.parts import without
from d3lmpc_core.solvers.fast.columns import Columns, learn_columns
from d3lmpc_core.solvers.fast.generations import marks

# An optional subsystem's first recording counts if it covers this share of its neighbours'.
_LEAST_OVERLAP = 0.5
# The share of the fresh windows on which old and new responses are compared.
_HELD_BACK = 0.2
# New responses are better if their error is below this share of that of the old ones.
_BETTER = 0.9
# Data suffice once an input's effect is known to within this share, or about as well as before.
_SURE, _AS_BEFORE = 0.02, 1.5
# Without a neighbour, the error of a step may grow by this factor and this share of the change.
_ERROR_GROWTH, _CHANGE_SHARE = 3.0, 0.02
# Wider than any reading, so that a subsystem of which nothing is known is never doubted.
_UNKNOWN = 1e50


class HopelessError(DataError):
    """More data would not help, and nor would another try."""


@dataclass(frozen=True, eq=False)
class LocalModel:
    dataset: Dataset
    columns: Columns
    model: OneStepModel


@dataclass(frozen=True, eq=False)
class Identifier:
    """`first` holds the recordings that all began with. They fix the operating point for good."""

    group: Group
    first: Mapping[str, Recording]
    costs: Mapping[str, CostRoots]

    def first_dataset(self, name: str) -> Dataset:
        """The first recordings, less those of optional subsystems that were not there for them."""
        settings = self.group.settings
        sources = self.group.network.sources(name, settings.locality)
        fixed = next((i for i in sources if i not in settings.optional), name)
        steps = _measured_steps(self.first[fixed])

        def was_there(i: str) -> bool:
            common = np.intersect1d(steps, _measured_steps(self.first[i]), assume_unique=True)
            return len(common) > _LEAST_OVERLAP * len(steps)

        there = {
            i: self.first[i]
            for i in sources
            if i not in settings.optional or (i in self.first and was_there(i))
        }
        if name not in there:
            return Dataset({}, frozenset([name]))
        return Dataset(there, frozenset(sources - there.keys()))

    def local_model(self, name: str, dataset: Dataset) -> LocalModel:
        """It passes all the checks of learning, or raises a `DataError`."""
        settings, marked = self.group.settings, marks(dataset.generations, dataset.left_out)
        if name in dataset.left_out:
            drift = np.zeros(self.group.network.sizes[name].states)
            return LocalModel(dataset, Columns(marked, drift), self._no_model(name))
        network, recordings = without(self.group.network, dataset.left_out), dataset.recordings
        columns = learn_columns(network, name, recordings, self.costs, settings)
        model = OneStepModel.fit(network, name, recordings, settings.history)
        points = {j: self._point(self.first.get(j), j) for j in model.weights}
        if any((self._point(recordings[j], j) != point).any() for j, point in points.items()):
            drift = _drift(model, name, points)[: len(columns.drift)]
            columns = learn_columns(network, name, recordings, self.costs, settings, drift)
        return LocalModel(dataset, replace(columns, payload=columns.payload | marked), model)

    def trial(
        self, name: str, old: LocalModel, fresh: Dataset, must_beat: bool, last: bool
    ) -> LocalModel | None:
        """New knowledge, or None if that takes more data. Raises a `DataError` if there is none."""
        try:
            for source, recording in fresh.recordings.items():
                require_movement(self.group.network.input_signals(source), recording.inputs)
                require_movement(self.group.network.measured_signals(source), recording.measured)
            self._require_gone(name, old.model, fresh)
            new = self.local_model(name, fresh)
            if must_beat and fresh.left_out == old.dataset.left_out:
                self._require_better(name, old.dataset, fresh)
        except DataError as error:
            if last or isinstance(error, HopelessError):
                raise
            return None
        sure = new.columns.effect_error <= max(_SURE, _AS_BEFORE * old.columns.effect_error)
        return new if sure or last else None

    def _require_gone(self, name: str, old: OneStepModel, fresh: Dataset) -> None:
        if lost := old.weights.keys() & fresh.left_out:
            network = without(self.group.network, fresh.left_out)
            new = OneStepModel.fit(network, name, fresh.recordings, self.group.settings.history)
            if (new.error > _ERROR_GROWTH * old.error + _CHANGE_SHARE * new.change).any():
                text = f"{min(lost)} gives no readings, but it still seems to act on {name}"
                raise HopelessError(text)

    def _require_better(self, name: str, old: Dataset, fresh: Dataset) -> None:
        """Fit the old data and most of the fresh, in one table, and predict the rest with each."""
        network, settings = without(self.group.network, fresh.left_out), self.group.settings
        later = 2 + max(int(own.steps[-1]) for own in old.recordings.values())
        later -= min(int(own.steps[0]) for own in fresh.recordings.values())
        both = {i: _joined(old.recordings[i], own, later) for i, own in fresh.recordings.items()}
        table = Regression(network, name, both, settings)
        share = Regression(network, name, fresh.recordings, settings).hankel.complete_windows
        windows, unknowns = table.regressors.shape
        count = share * windows // table.hankel.complete_windows
        tested = int(_HELD_BACK * count)
        # Windows overlap, so those next to the tested ones would give their samples away.
        fitted = count - tested - settings.depth

        def error(rows: slice) -> Floats:
            weights = table.coefficients(rows)[0]
            predicted = np.tensordot(table.regressors[-tested:], weights, (1, 2))
            # A constant load is no fault of the responses.
            return np.asarray((table.targets[-tested:] - predicted).var(axis=0).mean(axis=0))

        start = windows - count
        before, after = error(slice(start)), error(slice(start, start + fitted))
        ratio = float(np.sqrt(np.mean((before + EXACT**2) / (after + EXACT**2))))
        if _BETTER * ratio <= 1:
            # Were the old ones exact, they would win by the error that so few windows leave.
            exact = _BETTER * ratio < np.sqrt(max(1 - unknowns / fitted, 0.0))
            raise (HopelessError if exact or before.max() < EXACT**2 else DataError)(
                f"the new responses of {name} predict fresh data no better than the old"
            )

    def _point(self, recording: Recording | None, name: str) -> Floats:
        """The operating point of a recording: readings, then inputs."""
        size, settings = self.group.network.sizes[name], self.group.settings
        if recording is None or not len(recording.steps):
            return np.zeros(size.measured + size.inputs)
        return stack(
            [centre_of(recording.measured), centre_of(recording.inputs, settings.offset_free)]
        )

    def _no_model(self, name: str) -> OneStepModel:
        size = self.group.network.sizes[name]
        shape = self.group.settings.history + 1, size.measured, size.measured + size.inputs
        wide = np.full(size.measured, _UNKNOWN)
        return OneStepModel(
            weights={name: np.zeros(shape)},
            constant=np.zeros(size.measured),
            error=wide,
            change=wide,
            low=-wide,
            high=wide,
            mean_input=np.zeros(size.inputs),
        )


def _measured_steps(recording: Recording) -> Floats:
    return recording.steps[np.isfinite(recording.measured).all(axis=1)].astype(np.float64)


def _drift(model: OneStepModel, name: str, points: Mapping[str, Floats]) -> Floats:
    """The change of the readings in one step, from rest at these points."""
    following = model.constant + sum(w.sum(axis=0) @ points[j] for j, w in model.weights.items())
    return np.asarray(following - points[name][: len(following)])


def _joined(first: Recording, second: Recording, later: int) -> Recording:
    return Recording(
        np.concatenate([first.steps, second.steps + later]),
        np.vstack([first.measured, second.measured]),
        np.vstack([first.inputs, second.inputs]),
    )
