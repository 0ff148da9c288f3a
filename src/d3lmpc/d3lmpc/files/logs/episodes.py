"""Joins log files into one recording, and says where it is cut."""

import difflib
import logging
from collections.abc import Sequence
from itertools import compress
from pathlib import Path

import numpy as np

from d3lmpc.files.logs.bag import is_bag, read_bag
from d3lmpc.files.logs.outliers import leave_out_outliers
from d3lmpc.files.logs.resampling import resampled
from d3lmpc.files.logs.samples import (
    JITTER,
    NEAR_PERIOD,
    SAME_PERIOD,
    Columns,
    MissingSignalsError,
    Samples,
    counted,
    listed,
    usual_interval,
)
from d3lmpc.files.logs.text import read_text_log
from d3lmpc_core.errors import DataError, InputError
from d3lmpc_core.identification.recording import Recording, split_by_subsystem
from d3lmpc_core.numerics.arrays import Floats, Ints
from d3lmpc_core.problem.network import Network

_log = logging.getLogger("d3lmpc")


def read_logs(
    paths: Sequence[Path],
    network: Network,
    period: float,
    columns: Columns,
    input_shift: int,
    namespace: str,
    resample: bool = False,
) -> dict[str, Recording]:
    """Each file starts a new episode, and so does a jump in time."""
    measured = [signal for name in network.names for signal in network.measured_signals(name)]
    signals = measured + [signal for i in network.names for signal in network.input_signals(i)]
    if unknown := columns.keys() - {"time", *signals}:
        key = min(unknown)
        close = difflib.get_close_matches(key, ["time", *signals], n=1, cutoff=0)[0]
        raise InputError(f"data.columns: the network has no signal {key}; the nearest is {close}")
    all_steps, tables, start = [], [], 0
    for path in paths:
        if is_bag(path):
            samples = read_bag(path, network, signals, columns, period, namespace, resample)
        else:
            samples = read_text_log(path, signals, columns)
        samples.values[np.isinf(samples.values)] = np.nan
        if resample:
            samples = _at_period(samples, period, len(measured))
        own = _steps(samples, period)
        _report_cuts(samples, own, signals, len(measured))
        leave_out_outliers(samples, own, len(measured))
        all_steps.append(start + own)
        tables.append(samples.values)
        start += own[-1] + 2
    steps = np.concatenate(all_steps)
    states, inputs = np.hsplit(np.vstack(tables), [len(measured)])
    return split_by_subsystem(network, steps, states, _shifted(inputs, steps, input_shift))


def _at_period(samples: Samples, period: float, measured: int) -> Samples:
    """A log that is no faster than the period stays as it is."""
    if samples.seconds is None and samples.steps is None:
        raise DataError(f"{samples.path} has no times, so data.resample cannot tell its period")
    if samples.seconds is None or len(samples.seconds) < 2:
        return samples
    usual = usual_interval(np.diff(samples.seconds))
    if not 0 < usual < (1 - NEAR_PERIOD) * period:
        return samples
    # An outlier must not be blended into its neighbours.
    follows = np.abs(np.diff(samples.seconds) - usual) < usual
    leave_out_outliers(samples, counted(follows), measured)
    return resampled(samples, period, usual, measured)


def _steps(samples: Samples, period: float) -> Ints:
    path = samples.path
    if len(samples.values) < 2:
        raise DataError(f"{path} needs at least two rows of numbers")
    if samples.steps is not None:
        return samples.steps
    if samples.seconds is None:
        _log.warning(f"{path} has no times, so its rows are taken to be {period:g} s apart")
        return np.arange(len(samples.values))
    usual = usual_interval(np.diff(samples.seconds))
    if usual < 0:
        raise DataError(f"{path}: time runs backwards; sort the rows with the oldest first")
    if usual == 0:
        raise DataError(
            f"{path}: most rows have the time of the row before; log finer times, "
            "or ignore them with data.columns: {time: null}"
        )
    differs = f"{path} has a period of {usual:.4g} s, but the scenario's period is {period:g} s"
    if abs(usual / period - 1) > NEAR_PERIOD:
        cure = f"set period: {usual:.4g}, or log at {period:g} s"
        cure += ", or set data.resample to true" * (usual < period)
        for unit, factor in (("ms", 1e3), ("us", 1e6), ("ns", 1e9), ("min", 1 / 60)):
            if abs(usual / period / factor - 1) <= NEAR_PERIOD:
                cure += f"; if its times are in {unit}, end their heading with ({unit})"
        raise DataError(f"{differs}; {cure}")
    if abs(usual / period - 1) > SAME_PERIOD:
        _log.warning(differs)
    return counted(np.abs(np.diff(samples.seconds) / period - 1) <= JITTER)


def _report_cuts(samples: Samples, steps: Ints, signals: Sequence[str], measured: int) -> None:
    path, missing = samples.path, np.isnan(samples.values)
    if (empty := missing.all(axis=0)).any():
        text = f"{path}: {samples.sources[int(empty.argmax())]} has no values"
        raise MissingSignalsError(text, compress(signals, np.ravel(empty)))
    ends = np.append(np.diff(steps) > 1, True)
    # No input follows an episode's last state, so the stack itself writes none there.
    closed = ends & missing[:, measured:].all(axis=1)
    missing[ends, measured:] = False
    gaps = np.flatnonzero((ends & ~closed)[:-1]) + 1
    lengths = np.diff(np.flatnonzero(ends), prepend=-1)
    if len(gaps) and lengths.min() == lengths.max():
        _log.info(f"{path} holds {len(lengths)} episodes of {lengths[0]} rows each")
    elif len(gaps):
        _log.warning(
            f"{path}: a gap in time starts a new episode at "
            + listed(samples.unit, samples.places[gaps])
        )
    if len(rows := np.flatnonzero(missing.any(axis=1))):
        _log.warning(
            f"{path}: a missing value splits the episode at "
            f"{listed(samples.unit, samples.places[rows])}, "
            f"first in {samples.sources[missing[rows[0]].argmax()]}"
        )


def _shifted(inputs: Floats, steps: Ints, shift: int) -> Floats:
    """Each row takes the inputs logged `shift` rows later in its own episode."""
    if not shift:
        return inputs
    later = np.clip(np.arange(len(steps)) + shift, 0, len(steps) - 1)
    episode = np.cumsum(np.diff(steps, prepend=steps[0]) > 1)
    known = (episode[later] == episode) & (steps[later] - steps == shift)
    return np.where(known[:, None], inputs[later], np.nan)
