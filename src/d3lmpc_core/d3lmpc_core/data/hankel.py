"""Mosaic Hankel matrices of a neighbourhood's signals."""

from collections.abc import Mapping, Sequence
from functools import reduce

import numpy as np

from d3lmpc_core.data.recording import Recording
from d3lmpc_core.numerics.arrays import Floats, Layout
from d3lmpc_core.problem.network import Network

# A signal whose mean lies within so many standard deviations of zero is taken about zero.
_CENTRED = 5.0
# A matrix with more entries than this keeps only evenly spaced windows, but ten for each row.
_MOST_ENTRIES = 30_000_000


def centre_of(values: Floats, any_mean: bool = False) -> Floats:
    """The operating point of each column: zero where the data surround it, else their mean.

    With `any_mean`, every mean counts that is not mere chance: offset-free control needs that of
    the inputs, however small it is beside their spread.
    """
    mean, doubt = np.nanmean(values, axis=0), np.nanstd(values, axis=0)
    if any_mean:
        doubt = doubt / np.sqrt(len(values))
    return np.where(np.abs(mean) > _CENTRED * doubt, mean, 0.0)


class Hankel:
    """Every complete run of `depth` samples that the subsystems `names` recorded together.

    `measured[w, t, k]` and `inputs[w, t, k]` hold signal k at time t of window w, less its
    operating point and divided by its spread. A window's last input is not needed, so
    `inputs` is one sample shorter.
    """

    def __init__(
        self,
        network: Network,
        names: Sequence[str],
        recordings: Mapping[str, Recording],
        depth: int,
        offset_free: bool = False,
    ) -> None:
        self.of_measured: Layout = network.layout("measured", names)
        self.of_inputs: Layout = network.layout("inputs", names)
        chosen = [recordings[name] for name in names]
        steps = reduce(
            lambda a, b: a if np.array_equal(a, b) else np.intersect1d(a, b, assume_unique=True),
            [recording.steps for recording in chosen],
        )
        rows = [np.searchsorted(recording.steps, steps) for recording in chosen]
        measured, self.measured_spread = _standardise([r.measured for r in chosen], rows)
        inputs, self.input_spread = _standardise([r.inputs for r in chosen], rows, offset_free)

        self.samples = len(steps)
        windows = np.arange(max(len(steps) - depth + 1, 0))[:, None] + np.arange(depth)
        complete = (
            (steps[windows[:, -1]] - steps[windows[:, 0]] == depth - 1)
            & np.isfinite(measured.sum(axis=1)[windows].sum(axis=1))
            & np.isfinite(inputs.sum(axis=1)[windows[:, :-1]].sum(axis=1))
        )
        self.complete_windows = int(complete.sum())
        width = depth * (measured.shape[1] + inputs.shape[1])
        enough = max(_MOST_ENTRIES // width, 10 * width)
        windows = windows[complete][:: max(self.complete_windows // enough, 1)]
        self.measured: Floats = measured[windows]
        self.inputs: Floats = inputs[windows[:, :-1]]
        self.windows = len(self.measured)


def _standardise(
    tables: Sequence[Floats], rows: Sequence[np.ndarray], any_mean: bool = False
) -> tuple[Floats, Floats]:
    # Each subsystem's operating point comes from all of its samples, so that all agree on it.
    if all(len(table) == len(row) for table, row in zip(tables, rows, strict=True)):
        tables, rows = [np.hstack(tables)], rows[:1]
    values = np.hstack(
        [(t - centre_of(t, any_mean))[row] for t, row in zip(tables, rows, strict=True)]
    )
    spread = np.concatenate([np.nanstd(table, axis=0) for table in tables])
    spread[spread == 0] = 1.0
    return values / spread, spread
