"""The shortest period at which the noisy, saturated chain is still controlled well."""

import json
from collections.abc import Iterator
from pathlib import Path

from benchmarks import workloads
from benchmarks.runs import Launch, Row, oracle
from d3lmpc.scenario.arguments import resolve

_PERIODS = (0.2, 0.1, 0.05, 0.03, 0.02, 0.015, 0.01, 0.007, 0.005, 0.003, 0.002)
_STEPS = 150
LEAST_ON_TIME, MOST_COST = 0.99, 1.02


def measure_all(folder: Path, quick: bool) -> Iterator[Row]:
    for n in (8,) if quick else (8, 16, 64):
        # The same matrices at every period, so that only the time to compute changes.
        plant = resolve("chain", {"n": str(n)})[0].simulator(record=False).plant
        content = {"A": plant.a.toarray().tolist(), "B": plant.b.toarray().tolist()}
        content |= {"x0": plant.x0.tolist(), "state_dims": [2] * n, "input_dims": [1] * n}
        (folder / "plant.json").write_text(json.dumps(content))
        scenario = folder / "real_time.yaml"
        scenario.write_text("plant: {kind: linear, file: plant.json}\nclock: realtime\n")
        arguments = workloads.NOISY | {"steps": str(20 if quick else _STEPS)}
        best = oracle(arguments, str(scenario))[1]
        for period in _PERIODS[:1] if quick else _PERIODS:
            launch = Launch(
                folder / "real_time", arguments | {"period": str(period)}, str(scenario)
            )
            first_command = launch.wait_for_steps(1)
            summary = launch.summary()
            holds = summary["on_time"] >= LEAST_ON_TIME and summary["cost"] <= MOST_COST * best
            yield {
                "n": n,
                "period_s": period,
                "on_time": summary["on_time"],
                "optimal": summary["commands"]["OPTIMAL"] / (n * len(summary["iterations"])),
                "cost_ratio": summary["cost"] / best,
                "first_command_s": first_command,
                "holds": holds,
            }
            if not holds:
                break
