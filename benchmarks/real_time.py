"""The noisy, saturated chain at short periods, beside a bare echo."""

import json
from collections.abc import Iterator, Mapping
from functools import partial
from pathlib import Path

from benchmarks import workloads
from benchmarks.runs import Launch, Row, median_of_runs, oracle, step_times
from d3lmpc.scenario.arguments import resolve

LEAST_ON_TIME, MOST_COST = 0.99, 1.02
# The subsystems, the period and the steps.
_CASES = ((6, 0.01, 400), (64, 0.03, 100))


def measure_all(folder: Path, quick: bool) -> Iterator[Row]:
    for n, period, steps in _CASES[:1] if quick else _CASES:
        # The same matrices at every period, so that only the time to compute changes.
        plant = resolve("chain", {"n": str(n)})[0].simulator(record=False).plant
        content = {"A": plant.a.toarray().tolist(), "B": plant.b.toarray().tolist()}
        content |= {"x0": plant.x0.tolist(), "state_dims": [2] * n, "input_dims": [1] * n}
        (folder / "plant.json").write_text(json.dumps(content))
        scenario = folder / "real_time.yaml"
        scenario.write_text("plant: {kind: linear, file: plant.json}\nclock: realtime\n")
        arguments = workloads.NOISY | {"steps": str(steps), "period": str(period)}
        best = oracle(arguments, str(scenario))[1]
        figures = median_of_runs(partial(_measure, scenario, arguments, best), quick)
        yield {"n": n, "period_s": period, **figures}


def _measure(scenario: Path, arguments: Mapping[str, str], best_cost: float) -> Row:
    out = scenario.with_suffix("")
    echo = Launch(out, arguments, str(scenario), echo=True).summary()
    summary = Launch(out, arguments, str(scenario)).summary()
    return {
        "on_time": summary["on_time"],
        "echo_on_time": echo["on_time"],
        "later_than_echo": echo["on_time"] - summary["on_time"],
        "cost_ratio": summary["cost"] / best_cost,
        "optimal": summary["commands"]["OPTIMAL"] / summary["subsystems"] / int(arguments["steps"]),
        "median_ms": step_times(summary["step_seconds"])["median_ms"],
        "echo_median_ms": step_times(echo["step_seconds"])["median_ms"],
    }
