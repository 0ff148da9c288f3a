"""Lock-step runs over ROS 2 in two processes, beside centralized OSQP."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks import workloads
from benchmarks.one_process import measure_apart, osqp_settings
from benchmarks.runs import Launch, Row, memory_mb, oracle, relative_error, step_times

_REPEATS = 3


def measure_all(folder: Path, quick: bool) -> Iterator[Row]:
    cases = [("saturated", 16), ("saturated", 64), ("saturated", 256), ("free", 64), ("noisy", 64)]
    for workload, n in cases[:1] if quick else cases:
        arguments, seconds, baselines = workloads.arguments(workload, n), [], []
        reference = oracle(arguments)[0]
        osqp = osqp_settings(workload, n, reference)
        for _ in range(1 if quick else _REPEATS):
            launch = Launch(folder / "ros", arguments | {"processes": "2"})
            first_command = launch.wait_for_steps(1)
            peak = sum(memory_mb(pid) for pid in launch.children())
            summary = launch.summary()
            seconds.append(summary["step_seconds"])
            baselines.append(measure_apart(workload, n, "osqp", osqp, folder)["mean_ms"])
        times = step_times(np.median(seconds, axis=0))
        yield {
            "workload": workload,
            "n": n,
            **times,
            "against_osqp": times["mean_ms"] / float(np.median(baselines)),
            "iterations": float(np.mean(summary["iterations"])),
            "first_command_s": first_command,
            "peak_mb": peak,
            "error": relative_error(launch.inputs(), reference),
        }
