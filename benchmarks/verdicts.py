"""The verdicts of `check` against the true loops, and their time as a network grows."""

import io
import logging
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import redirect_stderr
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from benchmarks import outcomes
from benchmarks.logged import Controllers, scenario_with_log
from benchmarks.rigs import Arm, Building, Grid, Pendulums, Rig, Tanks
from benchmarks.runs import Row, processor_seconds
from d3lmpc.commands.check.examination import Examination, examine
from d3lmpc.progress import Progress
from d3lmpc.scenario.load import load_scenario, validated
from d3lmpc.scenario.problem import Problem
from d3lmpc.scenario.schema import Scenario
from d3lmpc_core.errors import DataError

MIXES_EACH = 8
MOST_REFUSED = 0.1
MOST_TIME_RATIO = 10


class Case(NamedTuple):
    """A loop works if its errors stay below `tolerance` in the last fifth of so many `steps`."""

    rig: Callable[[], Rig]
    steps: int
    tolerance: float
    # The rows of its log, if fewer than the rig's own.
    rows: int | None = None


# Each tolerance is half of the error that the task begins with, or would leave with no control.
CASES = {
    "tanks": Case(Tanks, 1500, 1.0),
    "tanks, four levels": Case(partial(Tanks, upper_levels=True), 1500, 1.0),
    "tanks, minimum phase": Case(partial(Tanks, minimum_phase=True), 600, 1.0),
    "tanks, short log": Case(Tanks, 1500, 1.0, rows=150),
    "building": Case(Building, 480, 1.0),
    "arm": Case(Arm, 400, 0.1),
    "arm, friction 0.01": Case(partial(Arm, 0.01), 400, 0.1),
    "arm, friction 0.02": Case(partial(Arm, 0.02), 400, 0.1),
    "pendulums, angles only": Case(partial(Pendulums, 6, 2, 0.002, speeds=False), 600, 0.05),
    "pendulums, upright": Case(partial(Pendulums, 8, 2, 0.005, upright=True), 600, 0.05),
    "pendulums, weak dither": Case(partial(Pendulums, 6, 0.3, 0.005), 600, 0.05),
    "kundur": Case(partial(Grid, "kundur"), 300, 20.0),
}


def measure_all(folder: Path, quick: bool) -> Iterator[Row]:
    for seed, name in enumerate(["tanks"] if quick else CASES):
        counts = Counter(
            mix[1:] for mix in mixes(CASES[name], 2 if quick else MIXES_EACH, seed, folder)
        )
        yield {
            "plant": name,
            "passed_and_works": counts[True, True],
            "passed_but_fails": counts[True, False],
            "refused_but_works": counts[False, True],
            "refused_and_fails": counts[False, False],
        }
    yield from outcomes.measure_all(folder, quick)
    for n in (8,) if quick else (64, 512):
        keys = {"n": str(n), "plant.measurement_noise": "0.005", "limits.u_max": "1"}
        problem = Problem(load_scenario("chain", keys))
        seconds, examination = processor_seconds(partial(_examined, problem), quick)
        yield {
            "plant": f"noisy chain of {n}",
            "n": n,
            "check_s": seconds,
            "passed": not examination.faults,
        }


def mixes(case: Case, count: int, seed: int, folder: Path) -> Iterator[tuple[Any, bool, bool]]:
    """Random settings, whether `check` passes them, and whether the true loop works.

    Settings at which a run itself refuses the data have no true loop, and are drawn again.
    """
    rig, random, path = case.rig(), np.random.default_rng(seed), folder / "mix.csv"
    rig.rows = case.rows or rig.rows
    data = scenario_with_log(rig.keys, rig.record(seed), path).data
    for _ in range(10 * count):
        controller = {
            "history": int(random.integers(4)),
            "horizon": int(random.choice([3, 5, 10, 20])),
            "locality": int(random.integers(3)),
            "terminal": str(random.choice(["none", "tail"])),
        }
        clock = str(random.choice(["lockstep", "realtime"]))
        keys = rig.keys | {"controller": controller, "clock": clock, "data": data}
        problem = Problem(validated(Scenario, keys, "mix"))
        logging.disable(logging.WARNING)
        try:
            errors = rig.run(Controllers(problem), case.steps, late=clock == "realtime")
        except DataError:
            continue
        finally:
            logging.disable(logging.NOTSET)
        largest, examination = np.abs(errors[-case.steps // 5 :]).max(), _examined(problem)
        yield (
            (controller, clock, largest, examination),
            not examination.faults,
            bool(largest < case.tolerance),
        )
        if not (count := count - 1):
            break
    path.unlink()


def _examined(problem: Problem) -> Examination:
    with redirect_stderr(io.StringIO()):
        return examine(problem, Progress())
