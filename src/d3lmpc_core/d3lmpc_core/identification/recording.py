"""One subsystem's recorded signals."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from d3lmpc_core.errors import DataError
from d3lmpc_core.identification.settings import IDENTIFICATION
from d3lmpc_core.numerics.arrays import Floats, Ints, Mask
from d3lmpc_core.problem.network import Network
from d3lmpc_core.problem.settings import Settings

# Step numbers travel as floats, which hold whole numbers up to this exactly.
EXACT_STEPS = 2**53
ON_CHANGE = "if a value is logged only when it changes, or seldom, set data.hold to true"
# A signal that is missing so often, and in so many places, had no outage but is logged that way.
_INTERMITTENT_SHARE, _INTERMITTENT_GAPS = 0.05, 10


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

        With `any_mean`, every mean counts that is not mere chance, however small it is beside the
        standard deviation.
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

    def centre(self, settings: Settings | None = None) -> tuple[Floats, Floats]:
        """The operating point of the readings and of the inputs. Zero if there are none.

        A model that is not exact is unbiased only about the data's mean. Zero is kept where the
        data surround it, since a linear plant rests there exactly, and where a method needs it.
        """
        if settings is None or settings.solver != "fast" or settings.has_terminal_set:
            return self._centres[False]
        if settings.offset_free:
            return self._centres[False][0], self._centres[True][1]
        return self._centres[self._is_one_sided]

    @cached_property
    def _centres(self) -> list[tuple[Floats, Floats]]:
        measured, inputs = self.measured_moments, self.input_moments
        return [(measured.centre(any_mean), inputs.centre(any_mean)) for any_mean in (False, True)]

    @cached_property
    def _is_one_sided(self) -> bool:
        """A state may wander to one side by chance, but dither does not."""
        inputs = self.input_moments
        return bool(self._centres[False][0].any() or (np.abs(inputs.mean) > inputs.std).any())

    def as_acting(self, dead_time: int) -> "Recording":
        """With each input in the row in which it acts, so many steps after its own."""
        if not (dead_time and len(self.steps)):
            return self
        # The steps between two episodes are not known, so no input carries over.
        rows = np.maximum(np.arange(len(self.steps)) - dead_time, 0)
        known = self.steps - self.steps[rows] == dead_time
        known[:dead_time] = False
        return replace(self, inputs=np.where(known[:, None], self.inputs[rows], np.nan))


def split_by_subsystem(
    network: Network, steps: Ints, measured: Floats, inputs: Floats
) -> dict[str, Recording]:
    """Cut network-wide tables, with a column per signal, into each subsystem's own."""
    of_measured, of_inputs = network.layout("measured"), network.layout("inputs")
    return {
        name: Recording(steps, measured[:, of_measured[name]], inputs[:, of_inputs[name]])
        for name in network.names
    }


def is_intermittent(missing: Mask) -> Mask:
    """For each column of a table of the values that are missing."""
    gaps = (missing[1:] & ~missing[:-1]).sum(axis=0)
    often = missing.sum(axis=0) > _INTERMITTENT_SHARE * len(missing)
    return np.asarray(often & (gaps >= _INTERMITTENT_GAPS))


def intermittent_signal(network: Network, recordings: Mapping[str, Recording]) -> str:
    """Names the one that is missing the most often, with the cure. Empty if there is none."""
    shares: dict[str, float] = {}
    for name, own in recordings.items():
        missing = np.isnan(np.hstack([own.measured, own.inputs]))
        signals = network.measured_signals(name) + network.input_signals(name)
        shares |= {
            signals[k]: missing[:, k].mean() for k in np.flatnonzero(is_intermittent(missing))
        }
    worst = max(shares, key=shares.__getitem__, default=None)
    return f"{worst} is missing in {shares[worst]:.0%} of the rows: {ON_CHANGE}" if worst else ""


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
