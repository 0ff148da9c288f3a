"""Solvers side by side in one process. Each run has a fresh interpreter."""

import json
import logging
import statistics
import subprocess
import sys
import time
from collections.abc import Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import workloads
from benchmarks.baselines.program import Programs
from benchmarks.baselines.search import Search
from benchmarks.baselines.solvers import BASELINES
from benchmarks.runs import Row, closed_loop, memory_mb, oracle, relative_error, step_times
from d3lmpc.offline import solvers
from d3lmpc.offline.recorder import record
from d3lmpc.scenario.arguments import resolve

_CASES = (
    *(("saturated", n) for n in (16, 64, 512, 4096)),
    *((workload, n) for workload in ("noisy", "free") for n in (64, 512)),
    ("grid", 64),
    ("case118", 118),
    *((workload, n) for workload in workloads.HARD for n in (64, 512)),
)
_WITH_PAPER = (("saturated", 16), ("saturated", 64))
_RUNS = 3
_TURNS_SECONDS, _LEAST_TURNS, _MOST_TURNS = 0.7, 3, 40


def measure_all(folder: Path, quick: bool) -> Iterator[Row]:
    starts: dict[str, Row] = {}
    for workload, n in _CASES[:1] if quick else _CASES:
        if workload == "case118" and not workloads.CASE118.exists():
            continue
        arguments = workloads.arguments(workload, n)
        np.save(folder / "exact.npy", reference := oracle(arguments)[0])
        search = Search(resolve("chain", arguments)[0], reference)
        settings = search.all_quickest(starts)
        starts |= settings
        for solver in ("fast", "paper") if (workload, n) in _WITH_PAPER else ("fast",):
            task = json.dumps([arguments, solver, settings, str(folder / "exact.npy")])
            runs = [_apart(task) for _ in range(1 if quick else _RUNS)]
            for name in runs[0] if solver == "fast" else [solver]:
                figures = {
                    key: statistics.median(run[name][key] for run in runs) for key in runs[0][name]
                }
                if name in settings:
                    figures["settings"] = ", ".join(f"{k} {v}" for k, v in settings[name].items())
                yield {"workload": workload, "n": n, "solver": name, **figures}


def _apart(task: str) -> dict[str, Row]:
    command = [sys.executable, "-m", __name__, task]
    output = subprocess.run(command, stdout=subprocess.PIPE, check=True, timeout=1800).stdout
    rows: dict[str, Row] = json.loads(output)
    return rows


def _run(
    arguments: dict[str, str], solver: str, settings: Mapping[str, Row], exact: str
) -> dict[str, Row]:
    """The figures of one solver, and of each baseline beside it."""
    # One loop is replayed many times, which the monitors rightly take for an oscillation.
    logging.disable(logging.WARNING)
    problem = resolve("chain", arguments | {"solver": solver})[0]
    before, group, recordings = memory_mb("self", "VmRSS"), problem.group(), record(problem)
    started = time.perf_counter()
    ours = solvers.from_data(group, recordings)
    learning = time.perf_counter() - started
    closed_loop(problem, ours)
    peak = memory_mb("self") - before

    programs = Programs(problem)
    steppers = {name: partial(BASELINES[name], programs, own) for name, own in settings.items()}
    # A shared machine changes its pace, so all take turns. The median over the turns of each
    # step's time then drops chance delays.
    turns: list[dict[str, Any]] = []
    end = time.perf_counter() + _TURNS_SECONDS
    while len(turns) < _LEAST_TURNS or (len(turns) < _MOST_TURNS and time.perf_counter() < end):
        turns.append({solver: closed_loop(problem, ours)})
        turns[-1] |= {name: closed_loop(problem, new()) for name, new in steppers.items()}

    rows = {}
    for name, (_, inputs, iterations) in turns[0].items():
        slowest = iterations.reshape(len(iterations), -1).max(axis=1)
        rows[name] = step_times(np.median([turn[name][0] for turn in turns], axis=0)) | {
            "iterations": float(slowest.mean()),
            "worst_iterations": int(slowest.max()),
            "error": relative_error(inputs, np.load(exact)),
        }
    for name in settings:
        rows[solver][f"against_{name}"] = rows[solver]["mean_ms"] / rows[name]["mean_ms"]
    rows[solver] |= {
        "against_best": rows[solver]["mean_ms"] / min(rows[name]["mean_ms"] for name in settings),
        # Two broadcasts an iteration, and the one that says that a subsystem has stopped.
        "messages": float((2 * turns[0][solver][2] + 1).mean()),
        "learning_s": learning,
        "peak_mb": peak,
    }
    return rows


if __name__ == "__main__":
    print(json.dumps(_run(*json.loads(sys.argv[1]))))
