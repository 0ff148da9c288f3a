"""Looks for the cause of a poor fit, by changing one thing at a time in a one-step model."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg

from d3lmpc_core.identification.hankel import Hankel
from d3lmpc_core.identification.recording import Recording
from d3lmpc_core.numerics.arrays import Floats
from d3lmpc_core.problem.network import Network

# An error below this share of the states' change needs no explanation.
SMALL_ERROR = 0.05
# A change that leaves less than these shares of the error is worth a hint, or is a fault.
TELLING = 0.75
_DECISIVE = 0.5
# Control survives a missing state at an error below the first share, and not above the second.
_HARMLESS_ERROR = 0.3
_HOPELESS_ERROR = 0.8
_MOST_EXTRA_HISTORY = 2


class Remedy(NamedTuple):
    """What to change. A grave one means that the data cannot serve as they are."""

    text: str
    grave: bool


class StepFit:
    """One subsystem's next states, fitted to its own inputs and its drivers' measurements.

    Every variant is fitted to the same windows, so that their errors compare.
    """

    def __init__(
        self, network: Network, name: str, recordings: Mapping[str, Recording], history: int
    ) -> None:
        self._name, self._history = name, history
        self._now = now = history + _MOST_EXTRA_HISTORY
        names = [name, *network.graph.predecessors(name)]
        self._hankel = hankel = Hankel(network, names, recordings, now + 3)
        size = network.sizes[name]
        self._inputs = hankel.inputs[:, :, : size.inputs]
        self._next = hankel.measured[:, now + 1, : size.states]
        self._change = self._next - hankel.measured[:, now, : size.states]

    @property
    def possible(self) -> bool:
        """Whether the windows are enough to tell the variants apart."""
        unknowns = self._regressors(self._now).shape[1]
        return self._hankel.windows > 3 * unknowns and bool(self._change.any(axis=0).all())

    def error(self, history: int | None = None, shift: int = 0) -> float:
        """The root mean square error as a share of the change, over the states."""
        regressors = self._regressors(self._history if history is None else history, shift)
        return self._share(regressors, self._fit(regressors, self._next)[1])

    def remedies(self) -> Sequence[Remedy]:
        if not self.possible or (error := self.error()) < SMALL_ERROR:
            return []
        name, history = self._name, self._history

        def gain(better: float) -> str:
            return f"cuts its one-step error from {error:.0%} to {better:.0%} of the change"

        if (late := self.error(shift=1)) < TELLING * error and not self._is_feedback():
            text = (
                f"the inputs of {name} seem logged a row late: taking each from the next row "
                f"{gain(late)}; raise data.input_shift by 1"
            )
            return [Remedy(text, late < _DECISIVE * error)]
        for longer in range(history + 1, self._now + 1):
            if (better := self.error(longer)) >= TELLING * error:
                continue
            text = (
                f"{name} has states that are not measured, or a delay: more history "
                f"{gain(better)}; set controller.history to {longer}"
            )
            if self.error(shift=-1) < better / TELLING:
                text += ", or lower data.input_shift by 1 if its inputs are logged a row early"
            limit = _HARMLESS_ERROR if better < _DECISIVE * error else _HOPELESS_ERROR
            return [Remedy(text, error > limit)]
        return []

    def _is_feedback(self) -> bool:
        """Under feedback, too, the next input tells of the next state: but it opposes it."""
        count = self._inputs.shape[2]
        regressors = self._regressors(self._history)
        others, inputs = regressors[:, :-count], regressors[:, -count:]
        telling = self._fit(self._regressors(self._history, shift=1), self._next)[0][-count:]
        rest = self._fit(others, np.hstack([inputs, self._next @ telling.T]))[1]
        rest /= np.linalg.norm(rest, axis=0) + 1e-300
        correlation = (rest[:, :count] * rest[:, count:]).sum(axis=0)
        return bool(correlation.min() < -2 / np.sqrt(len(rest)))

    def _regressors(self, history: int, shift: int = 0) -> Floats:
        """A constant, the measurements, and the inputs with the latest last."""
        times = np.arange(self._now - history, self._now + 1)
        parts = [self._hankel.measured[:, times], self._inputs[:, times + shift]]
        columns = [part[:, t] for part in parts for t in range(len(times))]
        return np.column_stack([np.ones(self._hankel.windows), *columns])

    def _share(self, regressors: Floats, errors: Floats) -> float:
        freedom = 1 - regressors.shape[1] / len(regressors)
        shares = (errors**2).sum(axis=0) / (self._change**2).sum(axis=0)
        return float(np.sqrt(shares.mean() / freedom))

    @staticmethod
    def _fit(regressors: Floats, targets: Floats) -> tuple[Floats, Floats]:
        weights = scipy.linalg.lstsq(regressors, targets, cond=1e-10, lapack_driver="gelsy")[0]
        return weights, targets - regressors @ weights
