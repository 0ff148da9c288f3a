"""Opens a log's files, and settles which of them are episodes and which are joined by time."""

import logging
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from d3lmpc.files.logs.bag import BagLog, is_bag
from d3lmpc.files.logs.catalogue import catalogue
from d3lmpc.files.logs.request import Log, Request
from d3lmpc.files.logs.series import MissingSignalsError, Series, chained, printable
from d3lmpc.files.logs.table_log import TableLog
from d3lmpc.files.logs.units import common_unit, exponent, scaled
from d3lmpc.files.tables.containers import open_tables
from d3lmpc.files.tables.frames import frame_table
from d3lmpc_core.errors import DataError, InputError

_log = logging.getLogger("d3lmpc")


class _Read(NamedTuple):
    log: Log
    found: dict[str, Series]


def episodes_in(files: Sequence[Any], request: Request) -> list[tuple[str, list[Series]]]:
    """The name and the signals of each. `files` are paths or data frames."""
    signals = request.signals
    request.require_known_signals()
    whole, partial, untimed = list[_Read](), list[_Read](), list[Log]()
    for logs in _opened(files, request):
        # A workbook may have further sheets, and a MAT-file further variables.
        timed = [log for log in logs if not log.lacks_time] or logs[:1]
        untimed += [log for log in logs if log not in timed]
        read = [_Read(log, log.series(signals)) for log in timed]
        for own in [own for own in read if own.found] or read:
            is_whole = len(own.found) == len(signals) and not own.log.lacks_time
            (whole if is_whole else partial).append(own)
    _to_one_unit([own.found for own in whole + partial])
    episodes = [(own.log.name, [own.found[signal] for signal in signals]) for own in whole]
    if partial:
        _require_all(partial, untimed, request)
        episodes.append(_together(partial, signals))
    return episodes


def _opened(files: Sequence[Any], request: Request) -> Iterator[list[Log]]:
    mapped = request.mapped
    wanted = [own for s in ("time", *request.signals) if (own := mapped.get(s, s)) is not None]
    definitions = [own for own in files if isinstance(own, Path) and own.suffix == ".msg"]
    if len(definitions) == len(files):
        raise InputError("data.file lists only message definitions; add the bag that they are for")
    for number, file in enumerate(files, 1):
        if not isinstance(file, Path):
            tables = [frame_table(file, "the data frame" + f" {number}" * (len(files) > 1))]
        elif file in definitions:
            continue
        elif is_bag(file):
            if "time" in mapped and len(files) == len(definitions) + 1:
                raise InputError(
                    f"data.columns: {file} is a bag and has its own times; remove time"
                )
            yield [BagLog(file, request, definitions)]
            continue
        else:
            tables = open_tables(file, wanted)
            if mapped.get("time", "time") is None and not request.resample:
                apart = f"{request.period:g} s apart"
                _log.warning(f"{file} has no times, so its rows are taken to be {apart}")
        yield [TableLog(own, mapped, request.period, request.missing) for own in tables]


def _to_one_unit(logs: Sequence[dict[str, Series]]) -> None:
    """One file may give a signal in W, and the next in kW."""
    for signal in {signal for found in logs for signal in found}:
        stated = [found for found in logs if signal in found and found[signal].source.unit]
        if len(units := {found[signal].source.unit for found in stated}) < 2:
            continue
        unit = common_unit(units)
        for found in stated:
            own, source = found[signal], found[signal].source
            text = f"{source.files[0]}: {source.title} is in {source.unit}"
            if (power := exponent(source.unit, unit)) is None:
                _log.warning(f"{text}, but in {unit} in another file; it is not converted")
            elif power:
                _log.info(f"{text}, and is converted to {unit}")
                values = scaled(own.values, power)
                found[signal] = replace(own, values=values, source=source._replace(unit=unit))


def _require_all(partial: Sequence[_Read], untimed: Sequence[Log], request: Request) -> None:
    signals = request.signals
    needed = {signal for signal in signals if signal.partition(".")[0] not in request.optional}
    lacking = [signal for signal in signals if not any(signal in own.found for own in partial)]
    by_step = any(series.clock == "steps" for own in partial for series in own.found.values())
    suspects = [own for own in partial if own.log.lacks_time]
    if lacking and not suspects:
        suspects = [own for log in untimed if (own := _Read(log, log.series(lacking))).found]
    if suspects:
        partial = suspects[:1]
        lacking = [signal for signal in lacking if signal not in partial[0].found]
    elif by_step or all(needed <= own.found.keys() for own in partial):
        partial, lacking = partial[:1], [s for s in signals if s not in partial[0].found]
    elif not lacking:
        return
    logs = [own.log for own in partial]
    # A file that has the columns, but no values in them, offers no cure and is the cause.
    cause, _, cure = min(
        (log.lack(lacking).partition("\n") for log in logs), key=lambda own: own[1]
    )
    lines = [printable(cause), *["The other files lack that too."] * (len(logs) > 1), cure]
    if cure and (logs[0].lacks_time or needed.intersection(lacking)):
        wrong = {s: request.mapped.get(s, s) for s in ["time"] * logs[0].lacks_time + lacking}
        kept = {signal: own for signal, own in request.mapped.items() if signal not in wrong}
        lines += catalogue(_offered(logs), request.network, kept, wrong)
    raise MissingSignalsError("\n".join(lines).rstrip(), lacking)


def _offered(logs: Sequence[Log]) -> dict[str | int, Series]:
    """A heading that several files have goes with each one's name."""
    each = [(log.label, log.offered()) for log in logs]
    counts = Counter(name for _, offered in each for name in offered)
    return {
        f"{name}_{label}" if counts[name] > 1 and isinstance(name, str) else name: series
        for label, offered in each
        for name, series in offered.items()
    }


def _together(partial: Sequence[_Read], signals: Sequence[str]) -> tuple[str, list[Series]]:
    for own in partial:
        if not own.found:
            _log.warning(f"{own.log.name} has none of the signals, and is left out")
    names = [own.log.name for own in partial if own.found]
    name = f"{names[0]} with {len(names) - 1} more"
    every = [series for own in partial for series in own.found.values()]
    if any(own.clock == "rows" for own in every) and len({len(own.seconds) for own in every}) > 1:
        raise DataError(f"{name}: they differ in length, and have no times to be joined by")
    _log.info(f"{name}: each has only some of the signals, so they are joined by time")
    origin = min(own.origin for own in every)
    return name, [
        chained([own.found[signal].since(origin) for own in partial if signal in own.found])
        for signal in signals
    ]
