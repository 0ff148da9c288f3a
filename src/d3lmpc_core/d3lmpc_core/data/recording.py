"""One subsystem's recorded signals."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from d3lmpc_core.errors import DataError
from d3lmpc_core.numerics.arrays import Floats, Ints
from d3lmpc_core.problem.network import Network


@dataclass(frozen=True, eq=False)
class Recording:
    """A row holds a measurement and the input applied from it on.

    `steps` rises. A jump in it starts a new episode, and NaN marks a missing value.
    """

    steps: Ints
    measured: Floats
    inputs: Floats


def split_by_subsystem(
    network: Network, steps: Ints, measured: Floats, inputs: Floats
) -> dict[str, Recording]:
    """Cut network-wide tables, with a column per signal, into each subsystem's own."""
    of_measured, of_inputs = network.layout("measured"), network.layout("inputs")
    return {
        name: Recording(steps, measured[:, of_measured[name]], inputs[:, of_inputs[name]])
        for name in network.names
    }


def require_movement(signals: Sequence[str], values: Floats) -> None:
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
