"""Whether fresh data give a subsystem a better model than the one in force."""

import numpy as np

from d3lmpc_core.errors import DataError
from d3lmpc_core.identification.dataset import Dataset
from d3lmpc_core.identification.predictor import Regression
from d3lmpc_core.identification.recording import Recording, require_movement
from d3lmpc_core.identification.settings import IDENTIFICATION
from d3lmpc_core.numerics.arrays import Floats
from d3lmpc_core.problem.parts import without
from d3lmpc_core.runtime.learning.local_model import Identifier, LocalModel
from d3lmpc_core.runtime.relearning.settings import RELEARNING
from d3lmpc_core.solvers.fast.patch import lost_in_noise


class HopelessError(DataError):
    """More data would not help, and nor would another try."""


def candidate(
    identifier: Identifier, old: LocalModel, fresh: Dataset, must_beat: bool, last: bool
) -> LocalModel | None:
    """A new model, or None if that takes more data. Raises a `DataError` if there is none."""
    try:
        for source, recording in fresh.recordings.items():
            require_movement(old.group.network, source, recording)
        _require_gone(old, fresh)
        new = identifier.identify(old.name, fresh)
        for k, error in new.columns.held.items():
            if k not in old.columns.held:
                raise DataError(lost_in_noise(old.name, k, error, int(new.columns.figures.samples)))
        if must_beat and fresh.left_out == old.dataset.left_out:
            _require_better(old, fresh)
    except DataError as error:
        if last or isinstance(error, HopelessError):
            raise
        return None
    enough = max(RELEARNING.effect_error, RELEARNING.as_before * old.columns.doubt)
    return new if new.columns.doubt <= enough or last else None


def _require_gone(old: LocalModel, fresh: Dataset) -> None:
    if lost := old.one_step.weights.keys() & fresh.left_out:
        new = LocalModel(old.group, old.name, fresh).one_step
        most = RELEARNING.error_growth * old.one_step.error + RELEARNING.change_share * new.change
        if (new.error > most).any():
            text = f"{min(lost)} gives no readings, but it still seems to act on {old.name}"
            raise HopelessError(text)


def _require_better(old: LocalModel, fresh: Dataset) -> None:
    """Fit the old data and most of the fresh, in one table, and predict the rest with each."""
    name, settings, earlier = old.name, old.group.settings, old.dataset.recordings
    network, exact = without(old.group.network, fresh.left_out), IDENTIFICATION.exact**2
    later = 2 + max(int(own.steps[-1]) for own in earlier.values())
    later -= min(int(own.steps[0]) for own in fresh.recordings.values())
    both = {i: _joined(earlier[i], own, later) for i, own in fresh.recordings.items()}
    table = Regression(network, name, both, settings)
    share = Regression(network, name, fresh.recordings, settings).hankel.complete_windows
    windows, unknowns = table.regressors.shape
    count = share * windows // table.hankel.complete_windows
    tested = int(IDENTIFICATION.held_back * count)
    # Windows overlap, so those next to the tested ones would give their samples away.
    fitted = count - tested - settings.depth

    def error(rows: slice) -> Floats:
        weights = table.coefficients(rows)[0]
        predicted = np.tensordot(table.regressors[-tested:], weights, (1, 2))
        # A constant load is no fault of the model.
        return np.asarray((table.targets[-tested:] - predicted).var(axis=0).mean(axis=0))

    start = windows - count
    before, after = error(slice(start)), error(slice(start, start + fitted))
    ratio = RELEARNING.better * float(np.sqrt(np.mean((before + exact) / (after + exact))))
    if ratio <= 1:
        # Were the old model exact, it would win by the error that so few windows leave.
        is_exact = ratio < np.sqrt(max(1 - unknowns / fitted, 0.0)) or before.max() < exact
        raise (HopelessError if is_exact else DataError)(
            f"the new responses of {name} predict fresh data no better than the old"
        )


def _joined(first: Recording, second: Recording, later: int) -> Recording:
    return Recording(
        np.concatenate([first.steps, second.steps + later]),
        np.vstack([first.measured, second.measured]),
        np.vstack([first.inputs, second.inputs]),
    )
