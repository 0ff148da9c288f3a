"""Mosaic Hankel matrices of a neighbourhood's signals."""

from collections.abc import Mapping, Sequence
from functools import cached_property, reduce

import numpy as np

from d3lmpc_core.identification.recording import Moments, Recording
from d3lmpc_core.numerics.arrays import Floats, Ints, Layout, Mask
from d3lmpc_core.problem.network import Network
from d3lmpc_core.problem.settings import Settings

# A matrix with more entries than this keeps only evenly spaced windows, but ten for each row.
_MOST_ENTRIES = 30_000_000


class Hankel:
    """Every complete run of `depth` samples that the subsystems `names` recorded together.

    `measured[w, t, k]` and `inputs[w, t, k]` hold signal k at time t of window w, less its
    operating point and divided by its standard deviation. A window's last input is not needed, so
    `inputs` is one sample shorter. Where the signals are numbered together, as in `centre` and
    `std`, the inputs follow the measurements.
    """

    def __init__(
        self,
        network: Network,
        names: Sequence[str],
        recordings: Mapping[str, Recording],
        depth: int,
        settings: Settings | None = None,
    ) -> None:
        """`settings` are those of the plans that will be made about its operating point."""
        self.of_measured: Layout = network.layout("measured", names)
        self.of_inputs: Layout = network.layout("inputs", names)
        chosen = [recordings[name] for name in names]
        steps = reduce(_common, [recording.steps for recording in chosen])
        measured = Moments.joined(r.measured_moments for r in chosen)
        inputs = Moments.joined(r.input_moments for r in chosen)
        # Each subsystem's operating point comes from all of its samples, so that all agree on it.
        centres = zip(*(r.centre(settings) for r in chosen), strict=True)
        self.centre: Floats = np.concatenate([own for kind in centres for own in kind])
        self.std: Floats = np.concatenate([measured.std, inputs.std])
        self.std[self.std == 0] = 1.0
        count = self.of_measured.size
        self.measured_std, self.input_std = self.std[:count], self.std[count:]

        rows = [
            np.s_[:] if len(r.steps) == len(steps) else np.searchsorted(r.steps, steps)
            for r in chosen
        ]
        tables = [r.measured for r in chosen] + [r.inputs for r in chosen]
        series = np.empty((len(self.std), len(steps)))
        np.concatenate(
            [table[own].T for table, own in zip(tables, rows * 2, strict=True)], 0, series
        )
        series -= self.centre[:, None]
        series /= self.std[:, None]

        self.samples = len(steps)
        windows = np.arange(depth)[:, None] + np.arange(max(len(steps) - depth + 1, 0))
        complete = (
            (steps[windows[-1]] - steps[windows[0]] == depth - 1)
            & np.isfinite(series[:count].sum(axis=0))[windows].all(axis=0)
            & np.isfinite(series[count:].sum(axis=0))[windows[:-1]].all(axis=0)
        )
        self.complete_windows = int(complete.sum())
        width = depth * len(series)
        enough = max(_MOST_ENTRIES // width, 10 * width)
        windows = windows[:, complete][:, :: max(self.complete_windows // enough, 1)]
        self.windows = windows.shape[1]
        # The signals together, with a row for each sample.
        self.table: Floats = series.T
        self._samples: Ints = windows

    @cached_property
    def measured(self) -> Floats:
        return self.table[:, : self.of_measured.size][self._samples.T]

    @cached_property
    def inputs(self) -> Floats:
        return self.table[:, self.of_measured.size :][self._samples[:-1].T]

    def rows(self, time: int) -> Ints:
        """Where in the `table` each window is at this time."""
        return np.asarray(self._samples[time])

    def at(self, time: int, signals: Ints | Mask | slice, out: Floats | None = None) -> Floats:
        """These signals at one time of every window, indexed [signal, window]."""
        # Nothing is ever clipped, but this mode writes to `out` with no buffer in between.
        return np.asarray(self.table.T[signals].take(self._samples[time], 1, out, mode="clip"))


def _common(steps: Ints, others: Ints) -> Ints:
    if np.array_equal(steps, others):
        return steps
    return np.intersect1d(steps, others, assume_unique=True)
