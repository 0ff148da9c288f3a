"""Starts runs of the real command, and reads their results."""

import json
import shutil
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from d3lmpc.offline.simulation import Simulation
from d3lmpc.offline.solvers import Stepper
from d3lmpc.results.reading import read_table
from d3lmpc.scenario.arguments import resolve
from d3lmpc.scenario.problem import Problem
from d3lmpc_core.numerics.arrays import Floats

Row = dict[str, Any]
_LONGEST_SECONDS = 1200
_REPEATS = 3


class Launch:
    """`d3lmpc launch` in the background, or with `echo` the same run without any control."""

    def __init__(
        self,
        out: Path,
        arguments: Mapping[str, str],
        source: str = "chain",
        prefix: Sequence[str] = (),
        echo: bool = False,
    ) -> None:
        self.out, self._started = out, time.monotonic()
        words = [f"{name}:={value}" for name, value in arguments.items()]
        program = ["benchmarks.echo"] if echo else ["d3lmpc", "launch"]
        command = [sys.executable, "-m", *program, source, *words, f"out:={out}"]
        # An earlier run's steps must not pass for this one's.
        shutil.rmtree(out, ignore_errors=True)
        with out.with_name(f"{out.name}.output").open("w") as log:
            self.process = subprocess.Popen([*prefix, *command], stdout=log, stderr=log)

    def steps(self) -> int:
        path = self.out / "steps.csv"
        return path.read_bytes().count(b"\n") - 1 if path.exists() else 0

    def wait_for_steps(self, count: int) -> float:
        """The seconds from the launch until so many steps of control were on disk."""
        while self.steps() < count:
            if (
                self.process.poll() is not None
                or time.monotonic() > self._started + _LONGEST_SECONDS
            ):
                self.stop()
                raise RuntimeError(f"the run in {self.out} did not reach step {count}")
            time.sleep(0.05)
        return time.monotonic() - self._started

    def children(self) -> list[int]:
        return children_of(self.process.pid)

    def summary(self) -> Row:
        try:
            self.process.wait(_LONGEST_SECONDS)
        finally:
            self.stop()
        summary: Row = json.loads((self.out / "summary.json").read_text())
        if summary["status"] != "completed":
            raise RuntimeError(f"the run in {self.out} failed: {summary.get('error')}")
        return summary

    def inputs(self) -> Floats:
        columns, rows = read_table(self.out / "trajectory.csv")
        return rows[:-1, [".u" in column for column in columns]]

    def stop(self) -> None:
        self.process.terminate()
        self.process.wait(60)


def children_of(pid: int) -> list[int]:
    return [int(word) for word in Path(f"/proc/{pid}/task/{pid}/children").read_text().split()]


def median_of_runs(measure: Callable[[], Row], quick: bool) -> Row:
    return medians([measure() for _ in runs(quick)])


def processor_seconds(work: Callable[[], Any], quick: bool) -> tuple[float, Any]:
    """The median over the runs, and the last result."""
    seconds = []
    for _ in runs(quick):
        started, result = time.process_time(), work()
        seconds.append(time.process_time() - started)
    return statistics.median(seconds), result


def runs(quick: bool) -> range:
    return range(1 if quick else _REPEATS)


def medians(rows: Sequence[Row]) -> Row:
    """Each figure's median, so that a ratio is always from within one run."""
    return {key: statistics.median_low(row[key] for row in rows) for key in rows[0]}


def oracle(arguments: Mapping[str, str], source: str = "chain") -> tuple[Floats, float]:
    """The inputs and cost of `oracle_signals`."""
    x, u = oracle_signals(arguments, source)
    return u, float((x**2).sum() + (u**2).sum())


def oracle_signals(arguments: Mapping[str, str], source: str) -> tuple[Floats, Floats]:
    """The states and inputs of centralized MPC on the true model, with the same noise and delay."""
    simulation = Simulation(resolve(source, {**arguments, "solver": "centralized_model"})[0])
    steps = list(simulation)
    return np.array([s.x for s in steps] + [simulation.simulator.x]), np.array([s.u for s in steps])


def closed_loop(problem: Problem, stepper: Stepper) -> tuple[Floats, Floats, Any]:
    """Each step's seconds, inputs and iterations."""
    simulator, results = problem.simulator(record=False), []
    for _ in range(problem.scenario.steps):
        started = time.perf_counter()
        commands = stepper.step(simulator.measured)
        results.append((time.perf_counter() - started, commands.u, commands.iterations))
        simulator.advance(commands.u)
    times, inputs, iterations = map(np.array, zip(*results, strict=True))
    return times, inputs, iterations


def relative_error(u: Floats, reference: Floats) -> float:
    return float(np.abs(u - reference).max() / np.abs(reference).max())


def step_times(seconds: Any) -> Row:
    milliseconds = 1e3 * np.asarray(seconds)
    return {
        "mean_ms": float(milliseconds.mean()),
        "median_ms": float(np.median(milliseconds)),
        "p99_ms": float(np.percentile(milliseconds, 99)),
    }


def memory_mb(pid: int | str, key: str = "VmHWM") -> float:
    """A process's peak resident memory, or with `VmRSS` its present one."""
    lines = Path(f"/proc/{pid}/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(key)) / 1024
