"""Solvers side by side in one process. Each is measured in a fresh interpreter."""

import json
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import workloads
from benchmarks.runs import Row, memory_mb, oracle, relative_error, step_times
from d3lmpc.offline import solvers
from d3lmpc.offline.recorder import record
from d3lmpc.scenario.arguments import resolve
from d3lmpc.scenario.problem import Problem
from d3lmpc_core.baselines.centralized import CentralizedModel
from d3lmpc_core.numerics.arrays import Floats

OSQP_OPTIONS = {"eps_abs": 1e-4, "eps_rel": 1e-4, "check_termination": 5}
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
        with_paper = n <= (16 if quick else 64) and workload != "grid"
        for solver in ("fast", "osqp", *["paper"] * with_paper):
            row = measure_apart(workload, n, solver, folder)
            yield row | {"error": relative_error(np.load(folder / "inputs.npy"), reference)}


def measure_apart(workload: str, n: int, solver: str, folder: Path) -> Row:
    command = [sys.executable, "-m", __name__, workload, str(n), solver, str(folder / "inputs.npy")]
    output = subprocess.run(command, stdout=subprocess.PIPE, check=True, timeout=1800).stdout
    return {"workload": workload, "n": n, "solver": solver, **json.loads(output)}


def _measure(workload: str, n: int, solver: str, inputs: Path) -> Row:
    arguments = workloads.arguments(workload, n) | ({} if solver == "osqp" else {"solver": solver})
    problem, before = resolve("chain", arguments)[0], memory_mb("self", "VmRSS")
    group, plant = problem.group(), problem.simulator(record=False).plant
    recordings = None if solver == "osqp" else record(problem)

    started = time.perf_counter()
    built: solvers.Stepper = (
        CentralizedModel(group, plant.a, plant.b, **OSQP_OPTIONS)
        if recordings is None
        else solvers.from_data(group, recordings)
    )
    learning = time.perf_counter() - started

    _closed_loop(problem, built)
    peak = memory_mb("self") - before

    # A shared machine changes its pace, so the baseline takes turns with the solver.
    # The median over the turns of each step's time then drops chance delays.
    baseline = CentralizedModel(group, plant.a, plant.b, **OSQP_OPTIONS)
    repeats, baselines = [], []
    started = time.perf_counter()
    for _ in range(_MOST_REPEATS):
        repeats.append(_closed_loop(problem, built))
        baselines.append(_closed_loop(problem, baseline)[0] if solver != "osqp" else repeats[-1][0])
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
    }


def _closed_loop(problem: Problem, stepper: solvers.Stepper) -> tuple[Floats, Floats, Any]:
    simulator, results = problem.simulator(record=False), []
    for _ in range(problem.scenario.steps):
        started = time.perf_counter()
        commands = stepper.step(simulator.measured)
        seconds = time.perf_counter() - started
        if isinstance(stepper, CentralizedModel):
            # The baseline is charged for OSQP's update and solve alone.
            seconds = stepper.program.seconds
        results.append((seconds, commands.u, commands.iterations))
        simulator.advance(commands.u)
    times, inputs, iterations = map(np.array, zip(*results, strict=True))
    return times, inputs, iterations


if __name__ == "__main__":
    print(json.dumps(_measure(sys.argv[1], int(sys.argv[2]), sys.argv[3], Path(sys.argv[4]))))
