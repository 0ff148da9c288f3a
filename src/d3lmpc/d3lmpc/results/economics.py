"""What a run's picture shows of prices, of the bill, and of limits that change."""

from collections.abc import Collection, Mapping

import numpy as np
from matplotlib.axes import Axes

from d3lmpc.results.labels import legend_below
from d3lmpc_core.numerics.arrays import Floats

_MOST_LINES, _MOST_LABELS = 64, 8


def draw_changing_limits(
    axes: Axes, time: Floats, signals: Collection[str], entries: Mapping[str, Floats]
) -> None:
    limits = [
        np.where(np.isfinite(values), values, np.nan)
        for entry, values in entries.items()
        if entry.endswith((".min", ".max")) and entry[:-4] in signals
    ]
    for number, values in enumerate(limits[:_MOST_LINES]):
        axes.step(
            time, values, "k-.", where="post", lw=1, label="_" if number else "scheduled limit"
        )


def draw_bill(
    panels: tuple[Axes, Axes],
    time: Floats,
    signals: Mapping[str, Floats],
    fixed: Mapping[str, float],
    entries: Mapping[str, Floats],
    stride: int,
) -> None:
    """`fixed` are the scenario's prices. Each row stands for `stride` steps."""
    prices = {signal: np.full(len(time), price) for signal, price in fixed.items()}
    for entry, values in entries.items():
        if (signal := entry.removesuffix(".price")) != entry:
            prices[signal] = np.where(np.isnan(values), prices.get(signal, 0.0), values)
    for signal, values in list(prices.items())[:_MOST_LINES]:
        panels[0].step(time, values, where="post", lw=1, label=signal)
    if len(prices) <= _MOST_LABELS:
        legend_below(panels[0])
    each_step = np.nansum([values * signals[signal] for signal, values in prices.items()], axis=0)
    panels[1].plot(time, stride * np.cumsum(each_step))
    panels[0].set(title="Prices", xlabel="time (s)")
    panels[1].set(title="Bill so far", xlabel="time (s)")
