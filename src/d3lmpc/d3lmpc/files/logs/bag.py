"""Reads a rosbag2 recording: the stack's own topics by step, or any others by time."""

import logging
from array import array
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from d3lmpc.files.bags.topic import storage_files
from d3lmpc.files.logs.samples import (
    NEAR_PERIOD,
    Columns,
    MissingSignalsError,
    Samples,
    counted,
    usual_interval,
)
from d3lmpc_core.errors import D3lmpcError, DataError, InputError
from d3lmpc_core.extras import install_command
from d3lmpc_core.fields import Field
from d3lmpc_core.messages import Status
from d3lmpc_core.numerics.arrays import Floats, Ints
from d3lmpc_core.problem.network import Network
from d3lmpc_core.topics import topic

MOST_NUMBERS = 100_000_000
_log = logging.getLogger("d3lmpc")


@dataclass(eq=False)
class _Track:
    """What one topic gives to some columns of the table, message by message."""

    columns: list[int] = field(default_factory=list)
    seconds: "array[float]" = field(default_factory=lambda: array("d"))
    numbers: "array[float]" = field(default_factory=lambda: array("d"))

    @property
    def values(self) -> Floats:
        return np.frombuffer(self.numbers).reshape(-1, len(self.columns))


def is_bag(path: Path) -> bool:
    # A recorder that crashes leaves no metadata.yaml.
    if path.is_dir() and not ((path / "metadata.yaml").exists() or storage_files(path)):
        raise InputError(f"{path} is a folder with no metadata.yaml; list its files in data.file")
    return path.is_dir() or bool(storage_files(path))


def read_bag(
    path: Path,
    network: Network,
    signals: Sequence[str],
    columns: Columns,
    period: float,
    namespace: str,
    hold_inputs: bool = False,
) -> Samples:
    """With `hold_inputs` a row has the inputs last sent before it, and not the nearest in time."""
    first_held = network.layout("measured").size if hold_inputs else len(signals)
    with _opened(path) as bag:
        if columns:
            return _by_time(path, bag, signals, columns, period, first_held)
        return _by_step(path, bag, network, signals, period, namespace)


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    try:
        from d3lmpc.files.bags.storage import Bag
    except ImportError:
        raise InputError(f"{path} is a bag; to read it, {install_command('bags')}") from None
    try:
        with ExitStack() as held:
            yield Bag(path, held)
    except D3lmpcError:
        raise
    except Exception as error:  # A damaged bag fails with its storage library's own errors.
        raise DataError(f"cannot read the bag {path}: {error}") from None


def _messages(
    path: Path, bag: Any, tracks: dict[str, _Track], signals: Sequence[str]
) -> Iterator[tuple[str, Any]]:
    """Each message with its topic, once its time is noted in its track."""
    counts = bag.counts
    if absent := [name for name in tracks if name not in counts]:
        present = ", ".join(sorted(counts)[:10]) + ", ..." * (len(counts) > 10)
        raise MissingSignalsError(
            f"{path} has no message on {absent[0]}; its topics are {present or 'none'}.\n"
            "Name each signal's field, as in data.columns: {s0.x0: /topic.field}",
            [signals[column] for name in absent for column in tracks[name].columns],
        )
    numbers = max(counts[name] for name in tracks) * sum(len(t.columns) for t in tracks.values())
    if numbers > MOST_NUMBERS:
        raise DataError(f"{path} holds {numbers:,} numbers; the limit is {MOST_NUMBERS:,}")
    start = None
    for name, nanoseconds, message in bag.messages(tracks):
        start = nanoseconds if start is None else start
        tracks[name].seconds.append((nanoseconds - start) * 1e-9)
        yield name, message


def _rig_in(path: Path, recorded: set[str], network: Network, namespace: str) -> str:
    """The namespace to read: the scenario's, or else that of the only rig in the bag."""
    ending = topic("", network.names[0], "state")
    rigs = sorted(name.removesuffix(ending) or "/" for name in recorded if name.endswith(ending))
    if namespace in rigs or not rigs:
        return namespace
    if len(rigs) > 1:
        raise DataError(f"{path} holds the rigs {', '.join(rigs)}; choose one with ros.namespace")
    _log.warning(f"{path} has no rig in {namespace}, so the one in {rigs[0]} is read")
    return rigs[0]


def _by_step(
    path: Path, bag: Any, network: Network, signals: Sequence[str], period: float, namespace: str
) -> Samples:
    recorded = set(bag.counts)
    rig = _rig_in(path, recorded, network, namespace)
    place = {signal: k for k, signal in enumerate(signals)}
    tracks = {}
    for name in network.names:
        tracks[topic(rig, name, "state")] = _Track(
            [place[s] for s in network.measured_signals(name)]
        )
        # A bridge tells what reached the actuators, which is not the command if that was late.
        leaf = "applied" if topic(rig, name, "applied") in recorded else "command"
        if inputs := network.input_signals(name):
            tracks[topic(rig, name, leaf)] = _Track([place[s] for s in inputs])

    # A plant that restarts counts its steps again, so a row is known by its run and its step.
    keys: dict[str, array[int]] = {name: array("q") for name in tracks}
    newest_run, excited = 0, set()
    for name, message in _messages(path, bag, tracks, signals):
        values, track = message.x if name.endswith("/state") else message.u, tracks[name]
        if len(values) != len(track.columns):
            raise DataError(
                f"{path}: {name} carries {len(values)} values at step {message.step}, "
                f"but the scenario has {len(track.columns)}"
            )
        run, step = keys[name][-2:] or (newest_run, 0)
        run += message.step < step
        newest_run = max(newest_run, run)
        keys[name].extend((run, message.step))
        track.numbers.extend(values)
        if getattr(message, "status", None) == Status.EXCITING:
            excited.add((run, message.step))

    pairs = [np.frombuffer(own, np.int64).reshape(-1, 2) for own in keys.values()]
    rows, row_of = np.unique(np.vstack(pairs), axis=0, return_inverse=True)
    own_rows = np.split(row_of.ravel(), np.cumsum([len(own) for own in pairs[:-1]]))
    table = np.full((len(rows), len(signals)), np.nan)
    for track, own in zip(tracks.values(), own_rows, strict=True):
        table[own[:, None], track.columns] = track.values
    follows = (np.diff(rows, axis=0) == (0, 1)).all(axis=1)
    # After recording, a simulated plant jumps to its start state without skipping a step.
    recording = np.array([(run, step) in excited for run, step in rows.tolist()])
    follows &= recording[1:] | ~recording[:-1]
    steps = counted(follows)

    first = next(iter(tracks.values()))
    intervals = np.diff(first.seconds)[np.diff(steps[own_rows[0]]) == 1]
    if len(intervals) and abs((usual := usual_interval(intervals)) / period - 1) > NEAR_PERIOD:
        _log.warning(
            f"{path}: its steps came {usual:.4g} s apart, but period is {period:g} s; that is "
            "right only for a plant that ran in lock-step or in simulated time"
        )
    return Samples(path, table, signals, "step", rows[:, 1], steps=steps)


def _by_time(
    path: Path, bag: Any, signals: Sequence[str], columns: Columns, period: float, first_held: int
) -> Samples:
    if "time" in columns:
        raise InputError(f"data.columns: {path} is a bag and has its own times; remove time")
    tracks: dict[str, _Track] = {}
    fields = []
    for k, signal in enumerate(signals):
        if (named := Field.named(str(columns.get(signal)))) is None:
            raise InputError(
                f"data.columns: {path} is a bag, so {signal} needs a topic and a field, "
                "such as /joint_states.position[elbow] or /effort.data[0]"
            )
        tracks.setdefault(named.topic, _Track()).columns.append(k)
        fields.append(named)
    for name, message in _messages(path, bag, tracks, signals):
        for k in tracks[name].columns:
            try:
                tracks[name].numbers.append(fields[k].read(message))
            except (AttributeError, TypeError, ValueError):
                problem = f"{columns[signals[k]]} is not a number of that topic's messages"
                raise DataError(f"{path}: {problem}; correct data.columns") from None

    seconds = np.array(next(iter(tracks.values())).seconds)
    table = np.full((len(seconds), len(signals)), np.nan)
    for track in tracks.values():
        times = np.array(track.seconds)
        nearest: Ints = np.searchsorted((times[1:] + times[:-1]) / 2, seconds)
        close = np.abs(times[nearest] - seconds) < period / 2
        table[np.ix_(close, track.columns)] = track.values[nearest[close]]
        held = np.array(track.columns) >= first_held
        # A message counts from the row that is nearest to it.
        latest = np.searchsorted(times, seconds + np.diff(seconds, append=np.inf) / 2) - 1
        sent = np.where(latest[:, None] >= 0, track.values[latest][:, held], np.nan)
        table[:, np.array(track.columns)[held]] = sent
    sources = [f"{columns[signal]} ({signal})" for signal in signals]
    return Samples(path, table, sources, "message", np.arange(len(table)) + 1, seconds)
