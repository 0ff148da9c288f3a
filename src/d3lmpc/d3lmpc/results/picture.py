"""The picture of a run."""

from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from d3lmpc.files.rolled import parts
from d3lmpc.results import economics, paths
from d3lmpc.results.folder import STEPS, TRAJECTORY
from d3lmpc.results.labels import as_text, legend_below
from d3lmpc.results.reading import read_in_blocks, read_table
from d3lmpc.results.schedule import ScheduleReader
from d3lmpc.results.summary import finding_entries, read_summary
from d3lmpc_core.errors import InputError
from d3lmpc_core.numerics.arrays import Floats
from d3lmpc_core.problem.headings import Headings

# Beyond this many lines of one kind, the largest tell the story.
_MOST_LINES = 256
_MOST_LABELS = 8
# Of a longer run, evenly spaced rows are drawn, and the most iterations of each stretch.
_MOST_CELLS = 2_000_000
_MOST_BARS = 5000
# Of the findings that are no faults.
_COLOURS = {"probing": "darkgoldenrod", "relearned": "green", "retrying": "steelblue"}


def draw(folder: Path, target: Path) -> Figure:
    """States, inputs and limits, a heat map or the paths in a plane, iterations, and any bill."""
    summary = read_summary(folder)
    columns, rows = read_table(folder / TRAJECTORY, _MOST_CELLS)
    signals = dict(zip(columns[1:], rows.T[1:], strict=True))
    states = {name: values for name, values in signals.items() if ".x" in name}
    iterations = _iterations(folder, summary)
    if len(rows) < 1 or not states or not len(iterations):
        raise InputError(f"{folder} holds no step to draw")
    inputs = {name: values for name, values in signals.items() if ".u" in name}
    time, limits = rows[:, 0], summary.get("limits", {})
    findings, has_ended = summary.get("findings", []), bool(summary.get("iterations"))
    if not has_ended:
        findings = finding_entries(folder, _period(folder))
    findings = [found for found in findings if found["time"] >= time[0] or not time[0]]

    entries, height = ScheduleReader(folder).at(time), 2 + ("bill" in summary)
    figure = Figure(figsize=(12, 4.1 * height), layout="constrained")
    axes = figure.subplots(height, 2)
    economics.draw_changing_limits(axes[0, 0], time, states, entries)
    economics.draw_changing_limits(axes[1, 0], time, inputs, entries)
    if "bill" in summary:
        stride = max(round(len(iterations) / len(time)), 1)
        economics.draw_bill(axes[2], time, signals, summary["prices"], entries, stride)
    setpoints = paths.moving_setpoints(folder, time, states)
    paths.draw_references(axes[0, 0], time, setpoints)
    headings = Headings(summary.get("headings", {}))
    _signals(axes[0, 0], "States", time, states, limits, headings)
    held = {name: np.repeat(values, 2)[:-1] for name, values in inputs.items()}
    _signals(axes[1, 0], "Inputs", np.repeat(time, 2)[1:], held, limits, headings)
    if paths.is_planar(folder):
        paths.draw_plane(axes[0, 1], states, setpoints)
    else:
        _heat_map(figure, axes[0, 1], time, states, findings)
    starts = np.arange(0, len(iterations), 1 + len(iterations) // _MOST_BARS)
    axes[1, 1].stairs(
        np.maximum.reduceat(iterations, starts), [*starts, len(iterations)], fill=True
    )
    _name_findings(axes[0, 0], findings)
    _shade_probing(axes[:2, 0], folder, time)
    axes[1, 1].set(title="Iterations", xlabel="step", ylabel="most of any subsystem")
    axes[1, 1].yaxis.set_major_locator(MaxNLocator(integer=True))
    for panel in axes.flat:
        panel.ticklabel_format(axis="x", scilimits=(-4, 5))
    result = f"{summary.get('status')}, cost {summary.get('cost') or 0:.6g}"
    result += f", bill {summary['bill'] or 0:.6g}" if "bill" in summary else ""
    figure.suptitle(
        f"{summary.get('subsystems')} subsystems, {result if has_ended else 'not ended'}"
    )
    try:
        figure.savefig(target, dpi=110)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot write {target}: {error}") from None
    return figure


def _iterations(folder: Path, summary: dict[str, Any]) -> Floats:
    """The table has them even where the run has not ended, or was cut off."""
    if summary.get("iterations") or not parts(folder / STEPS):
        return np.array(summary.get("iterations", ()))
    return np.concatenate([rows[:, 1:2].flatten() for _, rows in read_in_blocks(folder / STEPS)])


def _period(folder: Path) -> float:
    """Two rows that follow each other are seldom far to seek."""
    times = next(read_in_blocks(folder / TRAJECTORY))[1][:, 0]
    return float(np.diff(times).min()) if len(times) > 1 else 0.0


def _name_findings(axes: Axes, findings: list[dict[str, Any]]) -> None:
    """The first ones. The heat map has a cross for each."""
    for number, found in enumerate(findings[:_MOST_LABELS]):
        colour = _COLOURS.get(found["kind"], "red")
        axes.axvline(found["time"], color=colour, ls=":", lw=1)
        text = f" {found['subsystem']}: {found['kind']}, step {found['step']}"
        style = {"color": colour, "size": 8, "transform": axes.get_xaxis_transform()}
        axes.text(found["time"], 0.02 + 0.05 * number, text, style, parse_math=False)


def _shade_probing(panels: Iterable[Axes], folder: Path, time: Floats) -> None:
    if not parts(folder / STEPS):
        return
    columns, rows = read_table(folder / STEPS, _MOST_CELLS)
    if "exciting" not in columns or not (probing := rows[:, columns.index("exciting")] > 0).any():
        return
    # The trajectory ends a step after the last command.
    seconds = np.interp(rows[:, 0], [rows[0, 0], rows[-1, 0] + 1], [time[0], time[-1]])
    for axes in panels:
        style: dict[str, Any] = {"color": "gold", "alpha": 0.15, "lw": 0, "label": "probing"}
        axes.fill_between(seconds, 0, 1, probing, transform=axes.get_xaxis_transform(), **style)
        legend_below(axes)


def _signals(
    axes: Axes,
    title: str,
    time: Floats,
    signals: dict[str, Floats],
    limits: dict[str, Any],
    headings: Headings,
) -> None:
    """A few signals that have headings get a colour each, and else each kind does."""
    kinds = defaultdict(list)
    singly = len(signals) <= _MOST_LABELS and not headings.keys().isdisjoint(signals)
    for name in signals:
        kinds[name if singly else name.rpartition(".")[2]].append(name)
    for number, (kind, names) in enumerate(kinds.items()):
        label = kind
        if names[0] in headings:
            label = headings.label(names[0]) + f" and {len(names) - 1} more" * (len(names) > 1)
        lines = [signals[name] for name in names]
        lines.sort(key=lambda values: -np.abs(np.nan_to_num(values)).max())
        curves = [np.column_stack([time, values]) for values in lines[:_MOST_LINES]]
        alpha = float(np.clip(4 / np.sqrt(len(curves)), 0.25, 1))
        axes.add_collection(
            LineCollection(curves, color=f"C{number}", lw=1, alpha=alpha, label=as_text(label))
        )
    bounded = defaultdict(list)
    for name in signals:
        for bound in set(limits.get(name, ())) - {None}:
            bounded[bound].append(name)
    for number, (bound, names) in enumerate(sorted(bounded.items())):
        axes.axhline(bound, color="black", ls="--", lw=1, label="_" if number else "limit")
        # Say whose limit it is, or the other signals would seem to break it.
        if len(names) < len(signals) and len(bounded) <= _MOST_LABELS:
            whose = names[0] + f" and {len(names) - 1} more" * (len(names) > 1)
            axes.text(0.55, bound, whose, transform=axes.get_yaxis_transform(), va="bottom", size=8)
    axes.autoscale()
    axes.set(title=title, xlabel="time (s)")
    if kinds:
        legend_below(axes)


def _heat_map(
    figure: Figure,
    axes: Axes,
    time: Floats,
    states: dict[str, Floats],
    findings: list[dict[str, Any]],
) -> None:
    largest: dict[str, Floats] = {}
    for signal, values in states.items():
        name = signal.rpartition(".")[0]
        largest[name] = np.fmax(largest.get(name, np.nan), np.abs(values))
    names, sizes = list(largest), np.array(list(largest.values()))
    top = np.nan_to_num(sizes).max() or 1.0
    half_step = (np.median(np.diff(time)) if len(time) > 1 else 1.0) / 2
    image = axes.imshow(
        sizes.clip(top * 1e-3),
        norm=LogNorm(top * 1e-3, top),
        aspect="auto",
        interpolation="nearest",
        extent=(time[0] - half_step, time[-1] + half_step, len(names) - 0.5, -0.5),
    )
    axes.yaxis.set_major_locator(MaxNLocator(integer=True))
    axes.yaxis.set_major_formatter(
        FuncFormatter(lambda row, _: names[int(row)] if 0 <= row < len(names) else "")
    )
    for found in sorted(findings, key=lambda found: found["kind"] not in _COLOURS):
        place, colour = names.index(found["subsystem"]), _COLOURS.get(found["kind"], "red")
        axes.plot(found["time"], place, "x", color=colour, scalex=False, scaley=False)
    axes.set(title="Largest state of each subsystem", xlabel="time (s)")
    figure.colorbar(image, ax=axes)
