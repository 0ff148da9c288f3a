"""Makes one recording of a log's files, and says where it is cut."""

import logging
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from d3lmpc.files.csv_files import folded
from d3lmpc.files.logs.join import joined
from d3lmpc.files.logs.outliers import leave_out_outliers
from d3lmpc.files.logs.request import Request
from d3lmpc.files.logs.resampling import resampled
from d3lmpc.files.logs.samples import (
    NEAR_PERIOD,
    SAME_PERIOD,
    Samples,
    counted,
    is_period,
    usual_interval,
)
from d3lmpc.files.logs.series import Series, Source, printable
from d3lmpc.files.logs.sources import episodes_in
from d3lmpc.files.logs.times import SECONDS
from d3lmpc.files.tables.header import without_unit
from d3lmpc_core.errors import DataError
from d3lmpc_core.identification.recording import (
    ON_CHANGE,
    Recording,
    is_intermittent,
    split_by_subsystem,
)
from d3lmpc_core.numerics.arrays import Floats, Ints
from d3lmpc_core.problem.headings import Headings

_log = logging.getLogger("d3lmpc")


class Logged(NamedTuple):
    recordings: dict[str, Recording]
    headings: Headings


def read_logs(files: Sequence[Any], request: Request) -> Logged:
    """Each file that has all signals starts a new episode, and so does a jump in time."""
    all_steps, tables, start, sources = [], [], 0, dict[str, Source]()
    episodes = episodes_in(files, request)
    while episodes:
        samples, steps = _on_grid(*episodes.pop(0), request)
        all_steps.append(start + steps)
        tables.append(samples.values)
        start += steps[-1] + 2
        sources = sources or dict(zip(request.signals, samples.sources, strict=True))
    steps = np.concatenate(all_steps)
    states, inputs = np.hsplit(np.vstack(tables), [len(request.measured)])
    inputs = _shifted(inputs, steps, request.input_shift)
    return Logged(split_by_subsystem(request.network, steps, states, inputs), headings_of(sources))


def headings_of(sources: Mapping[str, Source]) -> Headings:
    """Of those signals that have another name than their own, or a unit."""
    headings = Headings()
    for signal, own in sources.items():
        heading = without_unit(own.heading) if own.unit else own.heading
        if (heading := "" if folded(heading) == folded(signal) else heading) or own.unit:
            headings[signal] = [printable(f"{text:.80}") for text in (heading, own.unit)]
    return headings


def _on_grid(name: str, series: Sequence[Series], request: Request) -> tuple[Samples, Ints]:
    period, measured, clock = request.period, len(request.measured), series[0].clock
    is_state = np.array([".x" in signal for signal in request.signals])
    if clock == "rows" and request.resample:
        raise DataError(f"{name} has no times, so data.resample cannot tell its period")
    samples = joined(series, request._replace(hold=request.hold and clock != "steps"), name)
    if len(samples.values) < 2:
        raise DataError(f"{name} needs at least two rows of numbers")
    if request.resample and samples.seconds is not None:
        intervals = np.diff(samples.seconds)
        if 0 < (usual := usual_interval(intervals)) < (1 - NEAR_PERIOD) * period:
            # An outlier must not be blended into its neighbours.
            follows = np.abs(intervals - usual) < usual
            leave_out_outliers(samples, counted(follows), measured, is_state)
            samples = resampled(samples, period, usual, measured)
    if samples.steps is not None:
        steps = samples.steps
    else:
        assert samples.seconds is not None
        if clock != "steps":
            _require_period(samples, np.diff(samples.seconds), period)
        steps = _steps(np.diff(samples.seconds), period)
    _report_cuts(samples, steps, measured, request.hold)
    leave_out_outliers(samples, steps, measured, is_state)
    return samples, steps


def _require_period(samples: Samples, intervals: Floats, period: float) -> None:
    name, usual = samples.name, usual_interval(intervals)
    if usual <= 0:
        raise DataError(
            f"{name}: most rows have the time of the row before; log finer times, ignore them with "
            "data.columns: {time: null}, or add a column that says whose each row is"
        )
    if samples.lead is not None:
        name = f"{samples.where(np.arange(1))[0]}: {samples.sources[samples.lead].title}"
    differs = f"{name} has a period of {usual:.4g} s, but the scenario's period is {period:g} s"
    if abs(usual / period - 1) <= NEAR_PERIOD:
        if abs(usual / period - 1) > SAME_PERIOD:
            _log.warning(differs)
        return
    if is_period(intervals, usual).mean() < 0.5:
        cure = ", or data.resample if it is faster" * (usual < period)
        raise DataError(f"{name} has no steady period, but about {usual:.3g} s; {ON_CHANGE}{cure}")
    cure = f"set period: {usual:.4g}, or log at {period:g} s"
    cure += ", or set data.resample to true" * (usual < period)
    cure += f"; {ON_CHANGE}" * (usual > period and samples.lead is not None)
    for unit, seconds in SECONDS.items():
        if abs(usual * seconds / period - 1) <= NEAR_PERIOD:
            cure = f"if its times are in {unit}, end their heading with ({unit}); or else {cure}"
    raise DataError(f"{differs}; {cure}")


def _steps(intervals: Floats, period: float) -> Ints:
    follows, again = is_period(intervals, period), np.append(intervals == 0, False)
    # Between two times that each come twice, it is not known which row follows which.
    return counted(follows & ~(again[1:] & np.roll(again, 1)[:-1]))


def _report_cuts(samples: Samples, steps: Ints, measured: int, hold: bool) -> None:
    missing = np.isnan(samples.values)
    if (empty := missing.all(axis=0)).any():
        source = samples.sources[int(empty.argmax())]
        raise DataError(
            f"{source.files[0]}: {source.title} has no value at the times of the others"
        )
    ends = np.append(np.diff(steps) > 1, True)
    # No input follows an episode's last state, so the stack itself writes none there.
    closed = ends & missing[:, measured:].all(axis=1)
    missing[ends, measured:] = False
    gaps = np.flatnonzero((ends & ~closed)[:-1]) + 1
    lengths = np.diff(np.flatnonzero(ends), prepend=-1)
    if len(gaps) and lengths.min() == lengths.max():
        _log.info(f"{samples.name} holds {len(lengths)} episodes of {lengths[0]} rows each")
    elif len(gaps):
        file, where = samples.where(gaps)
        if samples.seconds is None:
            cause = "a gap in time, or an input that changes between two periods,"
        else:
            is_twice = not np.diff(samples.seconds)[gaps[0] - 1]
            cause = "a time that comes twice" if is_twice else "a gap in time"
        _log.warning(f"{file}: {cause} starts a new episode at {where}")
    if len(rows := np.flatnonzero(missing.any(axis=1))):
        column = int(missing[rows[0]].argmax())
        is_shared = (samples.places[rows] == samples.places[rows, :1]).all()
        file, where = samples.where(rows if is_shared else rows[missing[rows, column]], column)
        cure = f"; {ON_CHANGE}" * (not hold and bool(is_intermittent(missing).any()))
        _log.warning(
            f"{file}: a missing value splits the episode at {where}, "
            f"first in {samples.sources[column].title}{cure}"
        )


def _shifted(inputs: Floats, steps: Ints, shift: int) -> Floats:
    """Each row takes the inputs logged `shift` rows later in its own episode."""
    if not shift:
        return inputs
    later = np.clip(np.arange(len(steps)) + shift, 0, len(steps) - 1)
    episode = np.cumsum(np.diff(steps, prepend=steps[0]) > 1)
    known = (episode[later] == episode) & (steps[later] - steps == shift)
    return np.where(known[:, None], inputs[later], np.nan)
