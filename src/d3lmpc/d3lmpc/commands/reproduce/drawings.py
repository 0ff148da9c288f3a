"""Draws each experiment's table."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from d3lmpc.commands.reproduce.experiments import Table

_LINES: dict[str, dict[str, Any]] = {
    "centralized_model": {"color": "C1", "label": "centralized MPC"},
    "model_based": {"color": "C0", "ls": "", "marker": "+", "label": "DLMPC on the model"},
    "paper": {"color": "C2", "ls": "", "marker": "o", "mfc": "none", "label": "D³LMPC"},
}


def trajectory(table: Table) -> Figure:
    figure = Figure(figsize=(9, 3.2), layout="constrained")
    for axes, signal in zip(figure.subplots(1, 3), ("angle", "frequency", "input"), strict=True):
        for solver, style in _LINES.items():
            axes.plot(*_columns(table, "step", signal, solver=solver), **style)
        axes.set(xlabel="step", ylabel=signal)
    figure.axes[-1].legend(fontsize="small", loc="lower right")
    figure.suptitle("Figure 1: the first subsystem")
    return figure


def cost_by_locality(table: Table) -> Figure:
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    absolute, relative = figure.subplots(1, 2)
    centralized = table[0]["centralized_cost"]
    absolute.axhline(centralized, color="black", lw=1, label="centralized MPC")
    for tolerance in _distinct(table, "tolerance"):
        localities, costs = _columns(table, "locality", "cost", tolerance=tolerance)
        absolute.plot(localities, costs, "o--", label=f"tolerance {tolerance:g}")
        relative.semilogy(localities, np.abs(costs / centralized - 1), "o--")
    absolute.set(xlabel="locality d", xticks=localities, ylabel="closed-loop cost")
    absolute.ticklabel_format(useOffset=False)
    absolute.legend()
    relative.set(
        xlabel="locality d", xticks=localities, ylabel="relative distance from centralized"
    )
    figure.suptitle("Figure 2: cost against locality")
    return figure


def samples_by_locality(table: Table) -> Figure:
    figure, axes = _single("Figure 3: samples against locality", "locality d", "samples")
    axes.plot(*_columns(table, "locality", "bound"), "o-C2", label="the paper's bound")
    axes.plot(*_columns(table, "locality", "enough"), "s--C2", label="really enough")
    axes.set(xticks=_distinct(table, "locality"), ylim=0)
    axes.legend()
    return figure


def runtime_by_size(table: Table) -> Figure:
    figure, axes = _single(
        "Figure 4: runtime against size", "subsystems", "CPU time per step and subsystem (ms)"
    )
    for solver, color in (("paper", "C2"), ("fast", "C0")):
        sizes, seconds = _columns(table, "subsystems", "cpu_seconds", solver=solver)
        means = [1e3 * seconds[sizes == size].mean() for size in np.unique(sizes)]
        axes.plot(sizes, 1e3 * seconds, "o", color=color, mfc="none", alpha=0.6)
        axes.plot(np.unique(sizes), means, color=color, label=f"solver {solver}")
    axes.set(xticks=_distinct(table, "subsystems"), ylim=(0, 1.15 * axes.get_ylim()[1]))
    axes.legend(loc="upper right", ncols=2)
    return figure


def samples_by_size(table: Table) -> Figure:
    figure, axes = _single("Figure 5: samples against size", "subsystems", "samples")
    for kind, color in (("centralized", "C1"), ("local", "C2")):
        for column, style, text in (("bound", "o-", "bound"), ("enough", "s--", "really enough")):
            points = _columns(table, "subsystems", f"{kind}_{column}")
            axes.semilogy(*points, style, color=color, label=f"{kind}: {text}")
    axes.set(xticks=_distinct(table, "subsystems"))
    axes.legend(fontsize="small")
    return figure


def _single(title: str, across: str, up: str) -> tuple[Figure, Axes]:
    figure = Figure(figsize=(6, 3.8), layout="constrained")
    axes = figure.subplots()
    axes.set(title=title, xlabel=across, ylabel=up)
    return figure, axes


def _columns(table: Table, *names: str, **matching: Any) -> list[np.ndarray]:
    rows = [row for row in table if matching.items() <= row.items()]
    return [np.array([row[name] for row in rows]) for name in names]


def _distinct(table: Table, name: str) -> list[Any]:
    return list(dict.fromkeys(row[name] for row in table))
