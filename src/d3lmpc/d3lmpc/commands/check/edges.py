"""Looks through the whole network for a subsystem that drives another with no edge to say so."""

from collections.abc import Mapping

import numpy as np

from d3lmpc_core.data.diagnosis import SMALL_ERROR, TELLING, StepFit
from d3lmpc_core.data.recording import Recording
from d3lmpc_core.problem.network import Network

# So many of the signals that follow an error most closely are tried as its cause.
_SUSPECTS = 8


class EdgeSearch:
    """No node can make this check, since each hears only its neighbourhood."""

    def __init__(self, network: Network, recordings: Mapping[str, Recording], history: int) -> None:
        self._network, self._history = network, history
        self._layout = layout = network.layout("measured")
        self._steps = np.unique(np.concatenate([own.steps for own in recordings.values()]))
        self._signals = np.zeros((len(self._steps), layout.size))
        for name in network.names:
            own = recordings[name]
            values = (own.measured - np.nanmean(own.measured, 0)) / np.nanstd(own.measured, 0)
            self._signals[self._rows(own.steps), layout[name]] = np.nan_to_num(values)

    def advice(self, name: str, fit: StepFit) -> str | None:
        if not fit.possible or (error := fit.error()) < SMALL_ERROR:
            return None
        rows, found = self._rows(fit.steps), fit.misses()
        misses = np.zeros((len(self._steps), found.shape[1]))
        misses[rows] = found
        closeness = np.abs(misses.T @ self._signals).max(axis=0)
        owners = self._layout.owner[np.argsort(-closeness)[:_SUSPECTS]]
        errors = {}
        for suspect in {self._network.names[owner] for owner in owners} - {name}:
            own = self._signals[:, self._layout[suspect]]
            lags = [own[rows - lag] for lag in range(self._history + 1)]
            errors[suspect] = fit.error_with(np.hstack(lags))
        driver = min(errors, key=errors.__getitem__, default=None)
        # Where more history explains as much, the signal only stands in for a hidden state.
        if driver is None or errors[driver] >= min(TELLING * error, fit.error(self._history + 1)):
            return None
        return (
            f"{driver} seems to drive {name}: its signals cut the one-step error from {error:.0%} "
            f"to {errors[driver]:.0%} of the change; add the edge {driver} -> {name}"
        )

    def _rows(self, steps: np.ndarray) -> np.ndarray:
        return np.searchsorted(self._steps, steps)
