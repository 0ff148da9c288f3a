"""The verdict on a scenario's loop, with its cure, in words."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence

from d3lmpc.progress import Progress
from d3lmpc.rehearsal.evidence import departure
from d3lmpc.rehearsal.search import Search
from d3lmpc.rehearsal.settings import VERDICT
from d3lmpc.rehearsal.simulator import LoopSimulator
from d3lmpc.rehearsal.verdict import Rehearsal, Verdict
from d3lmpc.scenario.problem import Problem
from d3lmpc_core.identification.dead_time import dead_time_text
from d3lmpc_core.identification.recording import Recording

_MOST_LINES = 8


def judge_loop(
    problem: Problem,
    recordings: Mapping[str, Recording],
    rehearsal: Rehearsal,
    simulator: LoopSimulator,
    progress: Progress,
) -> Verdict:
    """A fault that other settings may cure names the first that do."""
    progress.show("simulating the loop", 0, None)
    verdict = rehearsal.verdict(simulator)
    if verdict.fault is None or not verdict.tunable:
        return verdict
    given = problem.settings
    for name, steps in rehearsal.dead_times.items():
        if steps != given.dead_time(name):
            verdict.fault += f"; {dead_time_text(name, steps)}, or run `d3lmpc tune`"
            return verdict
    count = itertools.count(1)
    search = Search(
        rehearsal,
        problem.network,
        problem.objectives,
        recordings,
        lambda: progress.show("trying other settings", next(count), None),
    )
    if (cure := search.cure(given)) is None:
        verdict.fault += (
            "; no small change of the settings mends that, so try `d3lmpc tune`, wider limits, "
            "or a longer log with more dither"
        )
    else:
        changes = " and ".join(f"controller.{key} to {value}" for key, value in cure.items())
        verdict.fault += f"; set {changes}, with which it settles, or run `d3lmpc tune`"
    return verdict


def describe(verdict: Verdict, rehearsal: Rehearsal, period: float) -> list[str]:
    run, steps = verdict.run, verdict.settling_steps
    speed = (
        "" if steps is None else f" in {steps} steps ({float(format(steps * period, '.3g')):,g} s)"
    )
    median, worst = verdict.iterations
    lines = [
        f"model    ARX of order {rehearsal.model.order}, fitted to the whole log",
        f"loop     {run.ending.value}{speed}, with a median of {median:.0f} "
        f"iterations a step, and at worst {worst}",
    ]
    if not math.isnan(verdict.cost):
        lines.append(
            f"cost     {verdict.cost:.3g} a step, and {verdict.idle_cost:.3g} doing nothing"
        )
    if verdict.gains is not None:
        low, high = verdict.gains
        widest = "; no more was tried" * (verdict.margin == VERDICT.wide_margin)
        lines.append(
            f"margin   it settles with {low:.2g} to {high:.3g} times the inputs' gains{widest}"
        )
    return lines


def describe_runs(rehearsal: Rehearsal) -> Iterator[str]:
    for run in rehearsal.runs:
        if (left := departure(rehearsal.model, run)) is None:
            yield f"run      {run.folder} follows the predictions"
        else:
            yield (
                f"run      {run.folder} leaves the predictions at step {left.step}, in "
                f"{left.signal}, with {left.factor:,.0f} times the error of the log"
            )


def listed(faults: Sequence[str], unproven: Sequence[str], advice: Sequence[str]) -> Iterator[str]:
    for label, texts in (("fault", faults), ("unproven", unproven), ("advice", advice)):
        yield from (f"  {label}: {text}" for text in texts[:_MOST_LINES])
        if len(texts) > _MOST_LINES:
            yield f"  {label}: and {len(texts) - _MOST_LINES} more"
