"""Takes data frames by the names of their columns."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from d3lmpc.files.logs.episodes import Logged, headings_of, read_logs
from d3lmpc.files.logs.request import Request
from d3lmpc.files.logs.samples import usual_interval
from d3lmpc.files.logs.series import Mapped, Source
from d3lmpc.files.logs.table_log import TableLog
from d3lmpc.files.tables.frames import frame_table, is_frame
from d3lmpc.files.tables.header import places_of, unit_in
from d3lmpc.scenario.data import Columns
from d3lmpc.scenario.load import validated
from d3lmpc_core.errors import DataError, InputError
from d3lmpc_core.problem.group import Group
from d3lmpc_core.problem.headings import Headings
from d3lmpc_core.problem.network import Network


def mapping_of(columns: Any) -> Mapped:
    return validated(Columns, {"columns": columns or {}}, "NetworkController").columns


def read_frames(network: Network, frames: Sequence[Any], mapped: Mapped) -> Logged:
    """As the files of a log, whose own pace is the period."""
    request = Request(network, 1.0, mapped)
    first = TableLog(frame_table(frames[0], "the data frame"), mapped, request.period)
    if first.lacks_time and "time" not in mapped:
        return read_logs(frames, request._replace(mapped=mapped | {"time": None}))
    own = first.series(request.signals).values()
    periods = [usual_interval(np.diff(np.unique(s.seconds[~s.blank]))) for s in own]
    period = next((own for own in periods if np.isfinite(own)), request.period)
    return read_logs(frames, request._replace(period=period))


def in_order(
    table: Any, signals: Sequence[str], mapped: Mapped, key: str, headings: Headings
) -> Any:
    """A frame's columns in the order of the signals, if it names them. It adds to `headings`."""
    if not is_frame(table):
        return table
    names, wanted = [str(own) for own in table.columns], {s: mapped.get(s, s) for s in signals}
    found = places_of(names, [own for own in wanted.values() if isinstance(own, str)])
    places = [
        found.get(own, []) if isinstance(own, str) else [(own or 1) - 1] for own in wanted.values()
    ]
    wrong = [
        s for s, own in zip(signals, places, strict=True) if len(own) != 1 or own[0] >= len(names)
    ]
    if not wrong:
        order = [own[0] for own in places]
    elif mapped.keys() & wanted.keys() or len(names) != len(signals):
        raise DataError(
            f"{key} needs one column {wanted[wrong[0]]}, or just {len(signals)} columns in order; "
            f"name each signal's, as in columns={{{wrong[0]!r}: {next(iter(names), '')!r}}}"
        )
    else:
        order = list(range(len(signals)))
    if all(isinstance(own, str) for own in table.columns):
        sources = (Source((), names[k], "", unit_in(names[k])) for k in order)
        headings |= headings_of(dict(zip(signals, sources, strict=True)))
    return table.iloc[:, order] if hasattr(table, "iloc") else table[:, order]


def by_names(row: Any, group: Group, key: str) -> Any:
    """The values of a mapping or a frame's row, if it names the signals or their headings."""
    if not hasattr(row, "keys") or is_frame(row):
        return row
    of_one = group.network.measured_signals if key == "x" else group.network.input_signals
    signals = [signal for name in group.members for signal in of_one(name)]
    keys, headings = list(row.keys()), group.headings
    names = [next(iter(headings.get(signal, ())), "") or signal for signal in signals]
    found = places_of([str(own) for own in keys], {*signals, *names})
    places = [
        found.get(signal) or found.get(name) for signal, name in zip(signals, names, strict=True)
    ]
    if all(own and len(own) == 1 for own in places):
        return [row[keys[own[0]]] for own in places if own]
    if isinstance(row, Mapping):
        lacking = next(s for s, own in zip(signals, places, strict=True) if len(own or ()) != 1)
        raise InputError(f"{key} needs one entry for {headings.label(lacking)}")
    return row
