"""Lock-step runs of the saturated chain over ROS 2, beside a bare echo."""

from collections.abc import Iterator, Mapping
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks import workloads
from benchmarks.runs import (
    Launch,
    Row,
    median_of_runs,
    memory_mb,
    oracle,
    relative_error,
    step_times,
)
from d3lmpc_core.numerics.arrays import Floats

MOST_AGAINST_ECHO = 1.5
# The subsystems, and the processes of their controllers.
_CASES = ((16, 1), (64, 1), (64, 2))


def measure_all(folder: Path, quick: bool) -> Iterator[Row]:
    for n, processes in _CASES[-1:] if quick else _CASES:
        arguments = workloads.arguments("saturated", n)
        reference = oracle(arguments)[0]
        arguments |= {"processes": str(processes)}
        figures = median_of_runs(partial(_measure, folder / "ros", arguments, reference), quick)
        yield {"workload": "saturated", "n": n, "processes": processes, **figures}


def _measure(out: Path, arguments: Mapping[str, str], reference: Floats) -> Row:
    echo = step_times(Launch(out, arguments, echo=True).summary()["step_seconds"])
    launch = Launch(out, arguments)
    first_command = launch.wait_for_steps(1)
    peak = sum(memory_mb(pid) for pid in launch.children())
    summary = launch.summary()
    times = step_times(summary["step_seconds"])
    return {
        **times,
        "echo_ms": echo["mean_ms"],
        "against_echo": times["mean_ms"] / echo["mean_ms"],
        "iterations": float(np.mean(summary["iterations"])),
        "first_command_s": first_command,
        "peak_mb": peak,
        "error": relative_error(launch.inputs(), reference),
    }
