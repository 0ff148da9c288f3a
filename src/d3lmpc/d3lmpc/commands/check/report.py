"""Prints a table, the simulated loop and a verdict."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from d3lmpc.commands.check.examination import examine
from d3lmpc.commands.check.loop import describe, describe_runs, listed
from d3lmpc.commands.check.subsystem import Assessment
from d3lmpc.files.aligned import aligned
from d3lmpc.files.text_files import expand_home
from d3lmpc.progress import Progress
from d3lmpc.scenario.problem import Problem
from d3lmpc_core.errors import DataError
from d3lmpc_core.identification.recording import Recording

_HEADINGS = (
    "subsystem",
    "samples",
    "needed",
    "rank",
    "condition",
    "uncertainty",
    "error",
    "leak",
    "",
)
_LEGEND = """\
rank         the directions that the log excites, of those that the fit has
uncertainty  the standard error of an input's identified effect, as a share of it
error        the prediction error on held-back data; predicting no change scores 100%
leak         the share of a response that leaves the neighbourhood"""


def check(
    problem: Problem, out: Path | None = None, runs: Sequence[Path] = (), strict: bool = False
) -> int:
    """Print the report, and write it to `out`.

    The exit status is 2 if there is a fault, or if it is `strict` and anything is unproven.
    """
    if out is not None:
        # Matplotlib is slow to import.
        from d3lmpc.commands.check import files

        files.require_replaceable(out := expand_home(out))
    progress = Progress()
    try:
        examination = examine(problem, progress, runs)
    finally:
        progress.close()
    if examination.subsystems:
        print(_table(examination.subsystems), _LEGEND, sep="\n\n", end="\n\n")
    if problem.headings:
        print(_signals(problem, examination.recordings), end="\n\n")
    if examination.loop is not None and examination.rehearsal is not None:
        print(
            *describe(examination.loop, examination.rehearsal, problem.settings.period),
            "",
            sep="\n",
        )
    if examination.rehearsal is not None and examination.rehearsal.runs:
        print(*map(problem.headings.added_to, describe_runs(examination.rehearsal)), "", sep="\n")
    print(f"verdict: {examination.verdict}")
    for line in listed(examination.faults, examination.unproven, examination.advice):
        print(line)
    if out is not None:
        files.write(out, problem, examination)
    return DataError.exit_status if examination.faults or (strict and examination.unproven) else 0


def _signals(problem: Problem, recordings: Mapping[str, Recording]) -> str:
    """So that a column that is mapped to the wrong signal stands out."""
    network, rows = problem.network, [("signal", "heading", "unit", "least", "greatest")]
    for name, own in problem.as_logged(recordings).items():
        signals = network.measured_signals(name) + network.input_signals(name)
        for signal, values in zip(signals, [*own.measured.T, *own.inputs.T], strict=True):
            if signal in problem.headings:
                heading, unit = problem.headings[signal]
                ends = (f"{end.reduce(values):.4g}" for end in (np.fmin, np.fmax))
                rows.append((signal, heading, unit, next(ends), next(ends)))
    return "\n".join(aligned(rows, left=(0, 1, 2)))


def _table(results: Sequence[Assessment]) -> str:
    def shown(value: float, form: str) -> str:
        return "-" if math.isnan(value) else format(value, form)

    rows = [_HEADINGS] + [
        (
            result.name,
            str(result.samples),
            str(result.needed),
            f"{result.rank}/{result.unknowns}",
            shown(result.condition, ".1e"),
            shown(result.doubt, ".1%"),
            shown(result.error, ".1%"),
            shown(result.leak, ".1e"),
            "fault" if result.fault else "advice" if result.advice else "ok",
        )
        for result in results
    ]
    return "\n".join(aligned(rows, left=(0, len(_HEADINGS) - 1)))
