"""Plants that change while they run, against controllers that knew the new plant all along."""

import logging
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.fault_rigs import chain_rig
from benchmarks.relearning_rigs import (
    CHANGES,
    POSITION,
    changed,
    pick_up,
    recover,
    write_scenario,
)
from benchmarks.runs import Launch, Row, median_of_runs, medians, runs
from d3lmpc.offline.simulation import Simulation
from d3lmpc.results.reading import read_table
from d3lmpc.scenario.arguments import resolve
from d3lmpc_core.messages import Status
from d3lmpc_core.numerics.arrays import Floats

_COUNT, _AT = 20, 4
# The step of the change, that by which all must be well again, and the last of a step response.
_CHANGED, _SETTLED, _LAST = 60, 860, 900
_PERIOD = 0.05


def measure_all(folder: Path, quick: bool) -> Iterator[Row]:
    logging.getLogger("d3lmpc").setLevel(logging.ERROR)
    for change in list(CHANGES)[: 1 if quick else None]:
        case = {"plant": "chain", "change": change, "most_cost": 1.05}
        yield case | {"how": "one process"} | medians([_alone(change, k) for k in runs(quick)])
        yield case | {"how": "ROS 2"} | median_of_runs(partial(_over_ros, folder, change), quick)
    for asked in (True,) if quick else (True, False):
        ratios = [{"cost_ratio": pick_up(5.0, asked, seed)} for seed in runs(quick)]
        # The load changes the inputs' effect too little for a mismatch, so it must be asked for.
        case = {"plant": "arm", "change": "5 kg", "most_cost": 1.2 if asked else None}
        yield case | {"how": "asked" if asked else "not asked"} | medians(ratios)


def _alone(change: str, seed: int) -> Row:
    result = recover(change, _COUNT, _AT, _SETTLED - _CHANGED, seed=seed, realtime=True)
    disturbed = result.statuses != Status.OPTIMAL
    return {
        "cost_ratio": result.cost_ratio,
        "steps_to_recover": int(np.flatnonzero(disturbed.any(axis=1)).max(initial=-1)) + 1,
        "error": result.error,
        "farthest_hops": int(np.abs(np.flatnonzero(disturbed.any(axis=0)) - _AT).max(initial=0)),
    }


def _over_ros(folder: Path, change: str) -> Row:
    rig, event = chain_rig(_COUNT), CHANGES[change](_AT)
    keys = {"period": _PERIOD, "steps": _LAST, "reference": {"file": "step.csv"}}
    rows = [(0, POSITION), (_SETTLED - 1, POSITION), (_SETTLED, 2 * POSITION)]
    lines = "".join(f"{_PERIOD * step},{position}\n" for step, position in rows)
    (folder / "step.csv").write_text(f"time,s{_AT}.x0\n{lines}")
    ours = write_scenario(folder / "changing.yaml", rig, event._replace(step=_CHANGED), **keys)
    launch = Launch(folder / "relearning", {"processes": "2"}, str(ours))
    summary = launch.summary()
    columns, table = read_table(launch.out / "trajectory.csv")
    x, u = (table[:_LAST, [kind in name for name in columns]] for kind in (".x", ".u"))
    columns, table = read_table(launch.out / "steps.csv")
    counts = dict(zip(columns, table[_CHANGED:].T, strict=True))
    recovered = int(np.flatnonzero(counts["exciting"] + counts["mismatch"]).max(initial=-1)) + 1

    informed = write_scenario(folder / "informed.yaml", changed(rig, event), **keys)
    best = list(Simulation(resolve(str(informed), {})[0]))
    best_x, best_u = np.array([step.x for step in best]), np.array([step.u for step in best])
    return {
        "cost_ratio": _step_cost(x, u) / _step_cost(best_x, best_u),
        "steps_to_recover": recovered,
        "optimal_afterwards": float(counts["optimal"][recovered:].mean() / _COUNT),
        # The plans see the step of the reference coming, so look a horizon before it.
        "error": float(np.abs(x[_SETTLED - 10, 0::2] - POSITION).max()),
        "on_time": summary["on_time"],
    }


def _step_cost(x: Floats, u: Floats) -> float:
    target = np.tile([POSITION, 0.0], _COUNT)
    target[2 * _AT] = 2 * POSITION
    errors = (x[_SETTLED:] - target) ** 2 @ np.tile([10, 1], _COUNT)
    return float(errors.sum() + (u[_SETTLED:] ** 2).sum())
