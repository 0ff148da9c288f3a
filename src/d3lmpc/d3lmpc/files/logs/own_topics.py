"""Reads the stack's own topics from a bag, and joins them by their steps."""

import logging
from array import array
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from d3lmpc.files.logs.request import Request
from d3lmpc.files.logs.samples import NEAR_PERIOD, counted, usual_interval
from d3lmpc.files.logs.series import Series, Source
from d3lmpc_core.errors import DataError
from d3lmpc_core.messages import Status
from d3lmpc_core.topics import topic

_log = logging.getLogger("d3lmpc")


def own_topics(bag_name: str, recorded: Collection[str], request: Request) -> dict[str, list[str]]:
    """The signals that each topic would carry."""
    network, rig, topics = request.network, _rig_in(bag_name, recorded, request), {}
    for name in network.names:
        topics[topic(rig, name, "state")] = network.measured_signals(name)
        # A bridge tells what reached the actuators, which is not the command if that was late.
        leaf = "applied" if topic(rig, name, "applied") in recorded else "command"
        if inputs := network.input_signals(name):
            topics[topic(rig, name, leaf)] = inputs
    return topics


def _rig_in(bag_name: str, recorded: Collection[str], request: Request) -> str:
    """The namespace to read: the scenario's, or else that of the only rig in the bag."""
    namespace, ending = request.namespace, topic("", request.network.names[0], "state")
    rigs = sorted(name.removesuffix(ending) or "/" for name in recorded if name.endswith(ending))
    if namespace in rigs or not rigs:
        return namespace
    if len(rigs) > 1:
        raise DataError(
            f"{bag_name} holds the rigs {', '.join(rigs)}; choose one with ros.namespace"
        )
    _log.warning(f"{bag_name} has no rig in {namespace}, so the one in {rigs[0]} is read")
    return rigs[0]


def by_step(
    bag_name: str, bag: Any, topics: Mapping[str, Sequence[str]], period: float
) -> dict[str, Series]:
    """The signals of those topics that the bag has, with a row for each step."""
    # A plant that restarts counts its steps again, so a row is known by its run and its step.
    keys = {name: array("q") for name in topics if name in bag.counts}
    if not keys:
        return {}
    numbers, arrivals = {name: array("d") for name in keys}, array("q")
    newest_run, excited, first = 0, set(), next(iter(keys))
    for name, nanoseconds, message in bag.messages(keys):
        values = message.x if name.endswith("/state") else message.u
        if len(values) != len(topics[name]):
            raise DataError(
                f"{bag_name}: {name} carries {len(values)} values at step {message.step}, "
                f"but the scenario has {len(topics[name])}"
            )
        run, step = keys[name][-2:] or (newest_run, 0)
        run += message.step < step
        newest_run = max(newest_run, run)
        keys[name].extend((run, message.step))
        numbers[name].extend(values)
        arrivals.extend([nanoseconds] * (name == first))
        if getattr(message, "status", None) == Status.EXCITING:
            excited.add((run, message.step))

    pairs = [np.frombuffer(own, np.int64).reshape(-1, 2) for own in keys.values()]
    rows, row_of = np.unique(np.vstack(pairs), axis=0, return_inverse=True)
    own_rows = np.split(row_of.ravel(), np.cumsum([len(own) for own in pairs[:-1]]))
    follows = (np.diff(rows, axis=0) == (0, 1)).all(axis=1)
    # After recording, a simulated plant jumps to its start state without skipping a step.
    recording = np.array([(run, step) in excited for run, step in rows.tolist()])
    steps = counted(follows & (recording[1:] | ~recording[:-1]))

    intervals = 1e-9 * np.diff(arrivals)[np.diff(steps[own_rows[0]]) == 1]
    if len(intervals) and abs((usual := usual_interval(intervals)) / period - 1) > NEAR_PERIOD:
        _log.warning(
            f"{bag_name}: its steps came {usual:.4g} s apart, but period is {period:g} s; that is "
            "right only for a plant that ran in lock-step or in simulated time"
        )
    found, seconds, blank = {}, period * steps.astype(np.float64), np.zeros(len(rows), np.bool_)
    for name, own in zip(keys, own_rows, strict=True):
        table = np.full((len(rows), len(topics[name])), np.nan)
        table[own] = np.frombuffer(numbers[name]).reshape(len(own), -1)
        for signal, column in zip(topics[name], table.T, strict=True):
            source = Source((bag_name,), signal, signal, "", "step")
            found[signal] = Series(source, seconds, column, rows[:, 1], blank, "steps")
    return found
