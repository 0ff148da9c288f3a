"""Solvers side by side in one process. Each is measured in a fresh interpreter."""

import json
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks import tuned_osqp, workloads
from benchmarks.runs import Row, closed_loop, memory_mb, oracle, relative_error, step_times
from d3lmpc.offline import solvers
from d3lmpc.offline.recorder import record
from d3lmpc.scenario.arguments import resolve
from d3lmpc_core.numerics.arrays import Floats

_REPEAT_SECONDS = 3.0
_MOST_REPEATS = 40


def measure_all(folder: Path, quick: bool) -> Iterator[Row]:
    sizes = (16, 64) if quick else (16, 64, 512, 4096)
    cases = [(name, n) for name in ("free", "saturated", "noisy") for n in sizes]
    cases = [(name, n) for name, n in cases if n <= 512 or name == "saturated"]
    if not quick:
        cases += [("saturated", 410), ("grid", 64)] + [
            ("case118", 118)
        ] * workloads.CASE118.exists()
    for workload, n in cases:
        reference = oracle(workloads.arguments(workload, n))[0]
        osqp = osqp_settings(workload, n, reference)
        with_paper = n <= (16 if quick else 64) and workload != "grid"
        for solver in ("fast", "osqp", *["paper"] * with_paper):
            row = measure_apart(workload, n, solver, osqp, folder)
            yield row | {"error": relative_error(np.load(folder / "inputs.npy"), reference)}


def osqp_settings(workload: str, n: int, reference: Floats) -> Row:
    problem = resolve("chain", workloads.arguments(workload, n))[0]
    return tuned_osqp.quickest_settings(problem, reference)


def measure_apart(workload: str, n: int, solver: str, osqp: Row, folder: Path) -> Row:
    task = json.dumps([workload, n, solver, osqp, str(folder / "inputs.npy")])
    command = [sys.executable, "-m", __name__, task]
    output = subprocess.run(command, stdout=subprocess.PIPE, check=True, timeout=1800).stdout
    return {"workload": workload, "n": n, "solver": solver, **json.loads(output)}


def _measure(workload: str, n: int, solver: str, osqp: Row, inputs: str) -> Row:
    arguments = workloads.arguments(workload, n) | ({} if solver == "osqp" else {"solver": solver})
    problem, before = resolve("chain", arguments)[0], memory_mb("self", "VmRSS")
    group = problem.group()
    recordings = None if solver == "osqp" else record(problem)

    started = time.perf_counter()
    built: solvers.Stepper = (
        tuned_osqp.build(problem, osqp)
        if recordings is None
        else solvers.from_data(group, recordings)
    )
    learning = time.perf_counter() - started

    closed_loop(problem, built)
    peak = memory_mb("self") - before

    # A shared machine changes its pace, so the baseline takes turns with the solver.
    # The median over the turns of each step's time then drops chance delays.
    baseline = tuned_osqp.build(problem, osqp)
    repeats, baselines = [], []
    started = time.perf_counter()
    for _ in range(_MOST_REPEATS):
        repeats.append(closed_loop(problem, built))
        baselines.append(closed_loop(problem, baseline)[0] if solver != "osqp" else repeats[-1][0])
        if time.perf_counter() > started + _REPEAT_SECONDS:
            break
    times = step_times(np.median([seconds for seconds, _, _ in repeats], axis=0))
    _, u, iterations = repeats[0]
    np.save(inputs, u)
    return {
        **times,
        "against_osqp": times["mean_ms"] / step_times(np.median(baselines, axis=0))["mean_ms"],
        "iterations": float(iterations.max(axis=1).mean()),
        "worst_iterations": int(iterations.max()),
        # Two broadcasts an iteration, and the one that says that a subsystem has stopped.
        "messages": float((2 * iterations + 1).mean()) if recordings else None,
        "learning_s": learning,
        "peak_mb": peak,
        **({} if recordings else osqp),
    }


if __name__ == "__main__":
    print(json.dumps(_measure(*json.loads(sys.argv[1]))))
