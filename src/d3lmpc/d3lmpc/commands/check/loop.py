"""The verdict on a scenario's loop, with its cure, in words."""

import itertools
from collections.abc import Mapping

import numpy as np

from d3lmpc.progress import Progress
from d3lmpc.rehearsal.search import Search
from d3lmpc.rehearsal.settings import VERDICT
from d3lmpc.rehearsal.simulator import LoopSimulator
from d3lmpc.rehearsal.verdict import Rehearsal, Verdict
from d3lmpc.scenario.problem import Problem
from d3lmpc_core.identification.recording import Recording


def judge_loop(
    problem: Problem,
    recordings: Mapping[str, Recording],
    rehearsal: Rehearsal,
    simulator: LoopSimulator,
    progress: Progress,
) -> Verdict:
    """A fault that other settings may cure names the first that do."""
    progress.show("rehearsing", 0, None)
    verdict = rehearsal.verdict(simulator)
    if verdict.fault is None or not verdict.tunable:
        return verdict
    count = itertools.count(1)
    search = Search(
        rehearsal,
        problem.network,
        problem.objectives,
        recordings,
        lambda: progress.show("looking for a cure", next(count), None),
    )
    if (cure := search.cure(problem.settings)) is None:
        verdict.fault += (
            "; no small change of the settings cures that, so try `d3lmpc tune`, wider limits, "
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
    iterations = np.median(run.iterations.max(axis=1))
    lines = [
        f"model    of order {rehearsal.model.order}, fitted to the whole log",
        f"loop     {run.ending.value}{speed}, with a median of {iterations:.0f} iterations a step",
    ]
    if verdict.gains is not None:
        low, high = verdict.gains
        widest = "; no more was tried" * (verdict.margin == VERDICT.wide_margin)
        lines.append(
            f"margin   it settles with {low:.2g} to {high:.3g} times the inputs' gains{widest}"
        )
    return lines
