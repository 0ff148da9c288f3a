"""One subsystem's recorded signals."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from d3lmpc_core.errors import DataError
from d3lmpc_core.identification.settings import IDENTIFICATION
from d3lmpc_core.numerics.arrays import Floats, Ints
from d3lmpc_core.problem.network import Network

# Step numbers travel as floats, which hold whole numbers up to this exactly.
EXACT_STEPS = 2**53


class Moments(NamedTuple):
    """The mean and standard deviation of each column's known values, or NaN if it has none."""

    mean: Floats
    std: Floats
    rows: Floats

    @classmethod
    def of(cls, values: Floats) -> "Moments":
        # In one order in memory, so that the sums round alike wherever the values came from.
        signals = np.ascontiguousarray(values.T)
        known = ~np.isnan(signals)
        count = np.where(known.any(axis=1), known.sum(axis=1), np.nan)
        mean = np.where(known, signals, 0.0).sum(axis=1) / count
        squares = np.where(known, signals - mean[:, None], 0.0) ** 2
        rows = np.full(len(signals), float(len(values)))
        return cls(mean, np.sqrt(squares.sum(axis=1) / count), rows)

    @classmethod
    def joined(cls, parts: Iterable["Moments"]) -> "Moments":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def centre(self, any_mean: bool = False) -> Floats:
        """The operating point of each column: zero where the data surround it, else their mean.

        With `any_mean`, every mean counts that is not mere chance: offset-free control needs that
        of the inputs, however small it is beside their standard deviation.
        """
        uncertainty = self.std / np.sqrt(self.rows) if any_mean else self.std
        counts = np.abs(self.mean) > IDENTIFICATION.significant * uncertainty
        return np.where(counts, self.mean, 0.0)


@dataclass(frozen=True, eq=False)
class Recording:
    """A row holds a measurement and the input applied from it on.

    `steps` rises. A jump in it starts a new episode, and NaN marks a missing value.
    The arrays must not change once it is in use, since their moments are kept.
    """

    steps: Ints
    measured: Floats
    inputs: Floats

    @cached_property
    def measured_moments(self) -> Moments:
        return Moments.of(self.measured)

    @cached_property
    def input_moments(self) -> Moments:
        return Moments.of(self.inputs)

    def centre(self, offset_free: bool = False) -> tuple[Floats, Floats]:
        """The operating point of the readings and of the inputs. Zero if there are none."""
        return self.measured_moments.centre(), self.input_moments.centre(offset_free)


def split_by_subsystem(
    network: Network, steps: Ints, measured: Floats, inputs: Floats
) -> dict[str, Recording]:
    """Cut network-wide tables, with a column per signal, into each subsystem's own."""
    of_measured, of_inputs = network.layout("measured"), network.layout("inputs")
    return {
        name: Recording(steps, measured[:, of_measured[name]], inputs[:, of_inputs[name]])
        for name in network.names
    }


def require_movement(network: Network, name: str, recording: Recording) -> None:
    require_change(network.input_signals(name), recording.inputs)
    require_change(network.measured_signals(name), recording.measured)


def require_change(signals: Sequence[str], values: Floats) -> None:
    """Refuse a signal that says nothing about the plant."""
    for signal, column in zip(signals, values.T, strict=True):
        known = column[np.isfinite(column)]
        if not len(known):
            raise DataError(f"{signal} has no values in the data")
        if known.min() == known.max():
            raise DataError(
                f"{signal} never changes in the data (always {known[0]:g}); "
                "excite it, or leave it out of the network"
            )
