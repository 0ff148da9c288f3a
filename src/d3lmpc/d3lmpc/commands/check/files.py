"""What `check --out` writes: the verdict as JSON, and a picture."""

import json
import math
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from d3lmpc.commands.check.examination import Examination
from d3lmpc.rehearsal.model import Model, fit
from d3lmpc.rehearsal.simulator import Run
from d3lmpc.results.labels import as_text, legend_below
from d3lmpc.scenario.problem import Problem
from d3lmpc_core.atomic_write import write_atomically
from d3lmpc_core.errors import InputError
from d3lmpc_core.identification.settings import IDENTIFICATION
from d3lmpc_core.numerics.arrays import Floats, Ints

VERDICT, PICTURE = "verdict.json", "check.png"
FORMAT = 1
_MOST_PREDICTIONS = 150
_MOST_LINES, _MOST_LABELS = 64, 8


def require_replaceable(folder: Path) -> None:
    """Only an earlier verdict is ever replaced."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"--out: {folder} is a file, not a folder")
    if earlier := [path for path in (folder / VERDICT, folder / PICTURE) if path.exists()]:
        try:
            ours = {"format", "passed"} <= json.loads((folder / VERDICT).read_bytes()).keys()
        except (OSError, ValueError, AttributeError):
            ours = False
        if not ours:
            raise InputError(
                f"--out: {earlier[0]} is not from `d3lmpc check`; choose another folder"
            )


def write(folder: Path, problem: Problem, examination: Examination) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    content = json.dumps(_as_json(problem, examination), indent=1, allow_nan=False)
    write_atomically(folder / VERDICT, content.encode())
    _draw(problem, examination).savefig(folder / PICTURE, dpi=110)


def _as_json(problem: Problem, examination: Examination) -> dict[str, Any]:
    keys = ("samples", "needed", "rank", "unknowns", "condition", "doubt", "error", "leak")
    loop = None
    if (verdict := examination.loop) is not None:
        steps = verdict.settling_steps
        loop = {
            "ending": verdict.run.ending.name.lower(),
            "settling_steps": steps,
            "settling_seconds": None if steps is None else steps * problem.settings.period,
            "gains": verdict.gains,
            "median_iterations": verdict.iterations[0],
            "worst_iterations": verdict.iterations[1],
            "cost": _finite(verdict.cost),
            "idle_cost": _finite(verdict.idle_cost),
        }
    return {
        "format": FORMAT,
        "passed": not examination.faults,
        "verdict": examination.verdict,
        "faults": examination.faults,
        "unproven": examination.unproven,
        "advice": examination.advice,
        "warnings": examination.warnings,
        "loop": loop,
        "headings": problem.headings,
        "subsystems": {
            own.name: {key: _finite(getattr(own, key)) for key in keys}
            for own in examination.subsystems
        },
    }


def _finite(value: float) -> float | None:
    return value if math.isfinite(value) else None


def _draw(problem: Problem, examination: Examination) -> Figure:
    figure = Figure(figsize=(12, 8.5), layout="constrained")
    figure.suptitle(examination.verdict)
    axes, network = figure.subplots(2, 2), problem.network
    states = [s for i in network.names for s in network.measured_signals(i) if ".x" in s]
    inputs = [signal for name in network.names for signal in network.input_signals(name)]
    states, inputs = ([as_text(problem.headings.label(s)) for s in own] for own in (states, inputs))
    if examination.rehearsal is not None:
        _draw_predictions(axes[:, 0], examination.rehearsal.model, states, problem.settings.horizon)
    if examination.loop is not None:
        _draw_run(axes[:, 1], examination.loop.run, states, inputs, problem.settings.period)
    for empty in (panel for panel in axes.flat if not panel.lines):
        empty.set_axis_off()
        empty.text(0.5, 0.5, "nothing to show for these data", ha="center", color="grey")
    return figure


def _draw_predictions(panels: Any, model: Model, names: list[str], horizon: int) -> None:
    """Of the worst predicted state, and of a middling one."""
    table = model.table
    first = int((1 - IDENTIFICATION.held_back) * len(table.values))
    rows = table.rows(np.arange(table.values.shape[1]), model.order + horizon - 1)
    rows = rows[rows >= first + horizon][:_MOST_PREDICTIONS]
    if len(rows) < 2 or any(own.rows[0] >= first for own in model.fits.values()):
        return
    actual = table.values[np.ix_(rows, table.all_states)]
    predicted = _predictions(fit(table, model.structures, before=first), rows, horizon)
    ranked = np.argsort(-((predicted - actual) ** 2).sum(axis=0))
    picks = ("the worst predicted", ranked[0]), ("a typical one", ranked[len(ranked) // 2])
    for panel, (what, k) in zip(panels, picks, strict=True):
        mean, std = table.mean[table.all_states[k]], table.std[table.all_states[k]]
        panel.plot(rows, mean + std * actual[:, k], color="0.3", label="held-back data")
        panel.plot(rows, mean + std * predicted[:, k], ".", label=f"from {horizon} steps before")
        panel.set(title=f"{names[k]}, {what}", xlabel="row")
        legend_below(panel)


def _predictions(model: Model, rows: Ints, steps: int) -> Floats:
    """The states at `rows`, from the states `steps` rows before and all other signals since."""
    table, predicted = model.table, []
    for row in rows:
        window = table.values[row - steps - model.order + 1 : row + 1].copy()
        for k in range(model.order, len(window)):
            window[k, table.all_states] = model.next_states(window[k - model.order : k][::-1])
        predicted.append(window[-1, table.all_states])
    return np.array(predicted)


def _draw_run(panels: Any, run: Run, states: list[str], inputs: list[str], period: float) -> None:
    seconds = period * np.arange(len(run.states), dtype=np.float64)
    _lines(panels[0], seconds, run.states, states)
    _lines(panels[1], seconds, run.inputs, inputs)
    panels[0].set(
        title=f"States on the fitted model: the loop {run.ending.value}", xlabel="time (s)"
    )
    panels[1].set(title="Inputs on the fitted model", xlabel="time (s)")


def _lines(panel: Axes, seconds: Floats, values: Floats, names: list[str]) -> None:
    liveliest = np.sort(np.argsort(-np.ptp(values, axis=0))[:_MOST_LINES])
    for k in liveliest:
        panel.plot(seconds, values[:, k], linewidth=1, label=names[k])
    if 0 < len(names) <= _MOST_LABELS:
        legend_below(panel)
