"""Lists a log's signals, with a mapping to paste, where `data.columns` does not fit it."""

import difflib
import re
from collections.abc import Mapping, Sequence

import numpy as np
import yaml

from d3lmpc.files.aligned import aligned
from d3lmpc.files.logs.series import Mapped, Series, printable
from d3lmpc_core.problem.network import Network

_MOST_LINES = 200


def catalogue(
    offered: Mapping[str | int, Series], network: Network, kept: Mapped, wrong: Mapped
) -> list[str]:
    """`kept` is the part of the mapping that fits, and `wrong` what was given for the rest."""
    if not offered:
        return []
    rows = [("signal", "samples", "every", "least", "greatest", "unit")]
    rows += [_row(name, own) for name, own in list(offered.items())[:_MOST_LINES]]
    lines = [f"  {line}" for line in aligned(rows, left=(0, 5))]
    lines += [f"  and {len(offered) - _MOST_LINES:,} more"] * (len(offered) > _MOST_LINES)
    guessed = _guessed(offered, network, kept, wrong)
    block = ["data:", "  columns:"]
    for signal in ("time", *_signals(network, "xdu")):
        if signal in kept or signal in guessed or signal in wrong:
            column = kept.get(signal, guessed.get(signal, "?"))
            entry = yaml.safe_dump({signal: column}, allow_unicode=True, width=10**6).strip()
            remark = "  # a guess" if signal in guessed else "  # none is left"
            block.append(f"    {entry}" + remark * (signal not in kept))
    block[_MOST_LINES:] = ["    # and so on"] * (len(block) > _MOST_LINES)
    return ["", *lines, "", "To paste, once you have checked each guess:", "", *block]


def _row(name: str | int, series: Series) -> tuple[str, str, str, str, str, str]:
    known = np.isfinite(series.values)
    intervals = np.diff(np.unique(series.seconds[known]))
    every = f"{np.median(intervals):.3g} s" if len(intervals) and series.clock != "rows" else "-"
    low, high = (
        f"{end(series.values[known]):.6g}" if known.any() else "-" for end in (np.min, np.max)
    )
    title = f"column {name}" if isinstance(name, int) else printable(f"{name:.80}")
    return title, f"{known.sum():,}", every, low, high, printable(series.source.unit)


def _signals(network: Network, kinds: str) -> list[str]:
    return [
        signal
        for name in network.names
        for signal in network.measured_signals(name) + network.input_signals(name)
        if signal.rpartition(".")[2][0] in kinds
    ]


def _guessed(
    offered: Mapping[str | int, Series], network: Network, kept: Mapped, wrong: Mapped
) -> Mapped:
    """A misspelt name is mended. Inputs get the least smooth signals, and readings the rest."""
    taken = {str(own).casefold() for own in kept.values()}
    free = [name for name in offered if str(name).casefold() not in taken]
    guessed: Mapped = {}
    for signal, given in list(wrong.items())[:_MOST_LINES]:
        spelt = {str(name).casefold(): name for name in free}
        close = difflib.get_close_matches(str(given).casefold(), spelt, n=1, cutoff=0.75)
        if close and given != signal:
            guessed[signal] = spelt[close[0]]
            free.remove(spelt[close[0]])
    roughness = {name: _roughness(offered[name].values) for name in free}
    if "time" in wrong and "time" not in guessed:
        rises = {name: np.diff(offered[name].values) > 0 for name in free}
        rising = [name for name, own in rises.items() if own.sum() > 0.99 * len(own)]
        guessed["time"] = rising[0] if rising else None
    free = [name for name in free if roughness[name] > 0 and name != guessed.get("time")]
    readings, inputs = (
        [signal for signal in _signals(network, kinds) if signal in wrong and signal not in guessed]
        for kinds in ("xd", "u")
    )
    rough = set(sorted(free, key=lambda name: -roughness[name])[: len(inputs)])
    for signals, is_input in ((readings, False), (inputs, True)):
        names = _by_device([name for name in free if (name in rough) == is_input], network)
        guessed |= dict(zip(signals, names, strict=False))
    return guessed


def _roughness(values: np.ndarray) -> float:
    """Zero for a constant or a counter, and 2 for white noise."""
    known = values[np.isfinite(values)]
    return float(np.diff(known).var() / known.var()) if len(known) > 2 and np.ptp(known) else 0.0


def _by_device(names: Sequence[str | int], network: Network) -> list[str | int]:
    """Together by their first or last word, if that has a value for each subsystem."""
    for end in (-1, 0):
        words = [(re.findall(r"[^\W_]+", str(name)) or [""])[end] for name in names]
        if len(devices := list(dict.fromkeys(words))) == len(network.names):
            return [
                names[k] for k in sorted(range(len(names)), key=lambda k: devices.index(words[k]))
            ]
    return list(names)
