"""Looks for the cause of a poor fit, by changing one thing at a time in a one-step model."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from d3lmpc_core.errors import DataError
from d3lmpc_core.identification.arx import Term, fit_arx, has_rows_for
from d3lmpc_core.identification.hankel import Hankel
from d3lmpc_core.identification.recording import Recording
from d3lmpc_core.identification.settings import IDENTIFICATION
from d3lmpc_core.problem.network import Network


class ShortHistoryError(DataError):
    """Another `controller.history` would serve."""


class Remedy(NamedTuple):
    """What to change. A grave one means that the data cannot serve as they are."""

    text: str
    grave: bool
    of_history: bool = False


class Diagnosis:
    """One subsystem's next states, fitted to its own inputs and its in-neighbours' measurements.

    Every variant is fitted to the same windows, so that their errors compare.
    """

    def __init__(
        self, network: Network, name: str, recordings: Mapping[str, Recording], history: int
    ) -> None:
        self._name, self._history = name, history
        self._now = now = history + IDENTIFICATION.extra_history
        names = [name, *network.graph.predecessors(name)]
        hankel, size = Hankel(network, names, recordings, now + 3), network.sizes[name]
        self._measured, inputs = np.hsplit(hankel.table, [hankel.of_measured.size])
        self._inputs, self._rows = inputs[:, : size.inputs], hankel.rows(now + 1)
        layout, sizes = hankel.of_measured, network.sizes
        self._disturbances = self._measured[
            :, np.concatenate([layout.indices(i)[sizes[i].states :] for i in names])
        ]
        self._next = self._measured[self._rows, : size.states]
        self._change = self._next - self._measured[self._rows - 1, : size.states]

    def error(self, history: int | None = None, shift: int = 0) -> float:
        """The root mean square error as a share of the change, over the states."""
        terms = self._terms(self._history if history is None else history, shift)
        variance = fit_arx(self._next, self._rows, *terms).variance
        return float(np.sqrt((variance / (self._change**2).mean(axis=0)).mean()))

    def remedies(self) -> Sequence[Remedy]:
        name, history, limits = self._name, self._history, IDENTIFICATION
        unknowns = 1 + (self._now + 1) * (self._measured.shape[1] + self._inputs.shape[1])
        possible = has_rows_for(len(self._rows), unknowns) and self._change.any(axis=0).all()
        if not possible or (error := self.error()) < limits.small_error:
            return []

        def gain(better: float) -> str:
            return f"cuts its one-step error from {error:.0%} to {better:.0%} of the change"

        if (late := self.error(shift=1)) < limits.improvement * error and not self._is_feedback():
            text = (
                f"the inputs of {name} seem logged a row late: taking each from the next row "
                f"{gain(late)}; raise data.input_shift by 1"
            )
            return [Remedy(text, late < limits.decisive * error)]
        for longer in range(history + 1, self._now + 1):
            if (better := self.error(longer)) >= limits.improvement * error:
                continue
            text = (
                f"{name} has states that are not measured, or a delay: more history "
                f"{gain(better)}; set controller.history to {longer}"
            )
            if self.error(shift=-1) < better / limits.improvement:
                text += ", or lower data.input_shift by 1 if its inputs are logged a row early"
            decisive = better < limits.decisive * error
            limit = limits.harmless_error if decisive else limits.hopeless_error
            return [Remedy(text, error > limit, of_history=True)]
        return []

    def _is_feedback(self) -> bool:
        """Under feedback, too, the next input tells of the next state: but it opposes it."""
        rows, count = self._rows, self._inputs.shape[1]
        late = fit_arx(self._next, rows, *self._terms(self._history, shift=1)).weights[-count:]
        *measured, (inputs, lags) = self._terms(self._history)
        targets = np.hstack([inputs[rows - 1], self._next @ late.T])
        rest = fit_arx(targets, rows, *measured, (inputs, list(lags)[:-1])).errors
        rest /= np.linalg.norm(rest, axis=0) + 1e-300
        correlation = (rest[:, :count] * rest[:, count:]).sum(axis=0)
        return bool(correlation.min() < -2 / np.sqrt(len(rest)))

    def _terms(self, history: int, shift: int = 0) -> tuple[Term, Term, Term]:
        """The disturbances that act at once, the measurements, and the inputs, the latest last."""
        lags = np.arange(history + 1, 0, -1)
        return (self._disturbances, [0]), (self._measured, lags), (self._inputs, lags - shift)
