"""What becomes of loops on the families of plants: each works, is refused, or is found out."""

import io
import logging
from collections import Counter
from collections.abc import Iterator
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.logged import Controllers, scenario_with_log
from benchmarks.rigs import Rig
from benchmarks.rigs.families import HELD_OUT, KNOWN, Family
from benchmarks.runs import Row
from d3lmpc.commands.check.examination import examine
from d3lmpc.commands.tune import tune
from d3lmpc.progress import Progress
from d3lmpc.scenario.load import load_scenario, validated
from d3lmpc.scenario.problem import Problem
from d3lmpc.scenario.schema import Scenario
from d3lmpc_core.errors import DataError

PLANTS_EACH, MIXES_EACH = 4, 3
# Errors count in the task's step of 1. A loop works if they stay below the tolerance in the last
# fifth of the run. If not, its harm starts where they first pass the second number, or the
# tolerance after so many steps.
TOLERANCE, GROSS, PATIENCE = 0.5, 2.0, 150
IN_TIME = 50
OUTCOMES = ("works", "refused_but_works", "refused", "found", "silent")


class Loop(NamedTuple):
    """Its outcome is one of `OUTCOMES`. Where `tune` refuses, there is no loop to run."""

    outcome: str
    tuned: bool


def measure_all(folder: Path, quick: bool) -> Iterator[Row]:
    for family in KNOWN[:1] if quick else KNOWN + HELD_OUT:
        seeds = range(1 if quick else PLANTS_EACH)
        found = [loop for seed in seeds for loop in loops(family, seed, folder)]
        counts, tuned = (Counter(o.outcome for o in found if o.tuned >= only) for only in (0, 1))
        yield {
            "plant": family.__name__.replace("_", " "),
            "held_out": family in HELD_OUT,
            **{outcome: counts[outcome] for outcome in OUTCOMES},
            "tuned_and_works": tuned["works"],
        }


def loops(family: Family, seed: int, folder: Path, mixes: int = MIXES_EACH) -> Iterator[Loop]:
    """On one plant: the tuned loop, and then random settings that a run would accept."""
    random, out = np.random.default_rng([seed, 5]), folder / "family.yaml"
    rig = family(random)
    rig.keys["clock"] = str(random.choice(["lockstep", "realtime"]))
    scenario = scenario_with_log(rig.keys, rig.record(seed), folder / "family.csv")
    try:
        with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()):
            tune(scenario, out, overwrite=True)
        yield _judged(rig, Problem(load_scenario(str(out))), tuned=True)
    except DataError:
        yield Loop("refused", True)
    for _ in range(10 * mixes):
        controller = {
            "history": int(random.integers(5)),
            "horizon": int(random.choice([3, 5, 10, 20, 40])),
            "terminal": str(random.choice(["none", "tail"])),
        }
        keys = rig.keys | {"controller": controller, "data": scenario.data}
        try:
            yield _judged(rig, Problem(validated(Scenario, keys, "mix")), tuned=False)
        except DataError:
            continue
        if not (mixes := mixes - 1):
            break


def _judged(rig: Rig, problem: Problem, tuned: bool) -> Loop:
    logging.disable(logging.WARNING)
    try:
        errors = np.abs(rig.run(law := Controllers(problem))).max(axis=1)
        with redirect_stderr(io.StringIO()):
            examination = examine(problem, Progress())
    finally:
        logging.disable(logging.NOTSET)
    harm = int(np.argmax(errors > np.where(np.arange(len(errors)) < PATIENCE, GROSS, TOLERANCE)))
    if errors[-len(errors) // 5 :].max() < TOLERANCE:
        outcome = "refused_but_works" if examination.faults else "works"
    elif examination.faults:
        outcome = "refused"
    else:
        # A loop that works may leave its data too, so that finding alone says nothing.
        kinds = {own.kind for own in law.findings if own.step <= harm + IN_TIME}
        outcome = "found" if kinds - {"outside the data"} else "silent"
    return Loop(outcome, tuned)
