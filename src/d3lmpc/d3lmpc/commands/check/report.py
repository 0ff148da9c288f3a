"""Prints a table, the rehearsal and a verdict."""

import math
from collections.abc import Sequence
from pathlib import Path

from d3lmpc.commands.check.examination import examine
from d3lmpc.commands.check.loop import describe, describe_runs, listed
from d3lmpc.commands.check.subsystem import Assessment
from d3lmpc.files.text_files import expand_home
from d3lmpc.progress import Progress
from d3lmpc.scenario.problem import Problem
from d3lmpc_core.errors import DataError

_HEADINGS = ("subsystem", "samples", "needs", "rank", "condition", "doubt", "error", "leak", "")
_LEGEND = """\
doubt  the standard error of an input's learned effect, as a share of it
error  the prediction error on held-back data; predicting no change scores 100%
leak   the share of a response that leaves the neighbourhood"""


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
    if examination.loop is not None and examination.rehearsal is not None:
        print(
            *describe(examination.loop, examination.rehearsal, problem.settings.period),
            "",
            sep="\n",
        )
    if examination.rehearsal is not None and examination.rehearsal.runs:
        print(*describe_runs(examination.rehearsal), "", sep="\n")
    print(f"verdict: {examination.verdict}")
    for line in listed(examination.faults, examination.unproven, examination.advice):
        print(line)
    if out is not None:
        files.write(out, problem, examination)
    return DataError.exit_status if examination.faults or (strict and examination.unproven) else 0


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
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join([name.ljust(widths[0]), *map(str.rjust, cells, widths[1:]), state]).rstrip()
        for name, *cells, state in rows
    )
