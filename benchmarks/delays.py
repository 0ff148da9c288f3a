"""Eight subsystems on eight hosts, over links with delay and jitter.

Sixteen processes are slow to start, so one run goes through all the delays. The longest comes
first, and so meets discovery, learning and the large initial state.
"""

import contextlib
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks import workloads
from benchmarks.hosts import Hosts, can_make, write_scenario
from benchmarks.runs import Launch, Row, medians, oracle_signals, runs
from d3lmpc.results.reading import read_table
from d3lmpc_core.numerics.arrays import Floats

_MEMBERS = {f"h{k}": [f"s{k}"] for k in range(8)}
# Each delay in milliseconds, and the steps at which it is measured. The links change in between.
_SPELLS = {20: slice(0, 50), 5: slice(55, 85), 1: slice(90, 120)}


def measure_all(folder: Path, quick: bool) -> Iterator[Row]:
    if not can_make("vde_switch", "wirefilter"):
        yield {"note": "skipped: needs root, iproute2, vde-switch and vde-wirefilter"}
        return
    scenario, spells = folder / "delays.yaml", {20: slice(0, 20)} if quick else _SPELLS
    write_scenario(scenario, _MEMBERS, max(steps.stop for steps in spells.values()))
    x, u = oracle_signals(workloads.NOISY, str(scenario))
    best = np.hstack([x[:-1], u])
    for rows in zip(*(_measure(scenario, spells, best) for _ in runs(quick)), strict=True):
        yield medians(rows)


def _measure(scenario: Path, spells: dict[int, slice], best: Floats) -> list[Row]:
    with contextlib.ExitStack() as stack:
        hosts = Hosts(stack, list(_MEMBERS), slow=True)
        plant, traffic = hosts.launch(scenario), {}
        for delay, steps in spells.items():
            hosts.delay(delay)
            traffic[delay] = _traffic(hosts, plant, steps)
        plant.summary()
    names, table = read_table(plant.out / "steps.csv")
    signals = read_table(plant.out / "trajectory.csv")[1][:, 1:]
    rows = []
    for delay, steps in spells.items():
        mean = dict(zip(names, table[steps].mean(axis=0).tolist(), strict=True))
        rows.append(
            {
                "delay_ms": delay,
                "on_time": mean["on_time"] / len(_MEMBERS),
                "cost_ratio": float((signals[steps] ** 2).sum() / (best[steps] ** 2).sum()),
                "optimal": mean["optimal"] / len(_MEMBERS),
                "degraded": mean["degraded"] / len(_MEMBERS),
                # One for the readings and two for each iteration, of which the last needs one.
                "rounds": 2 * mean["iterations"],
                **traffic[delay],
            }
        )
    return rows


def _traffic(hosts: Hosts, plant: Launch, steps: slice) -> Row:
    """What a host sends in a step, with all that DDS adds."""
    plant.wait_for_steps(steps.start + 1)
    before, first = hosts.sent(), plant.steps()
    plant.wait_for_steps(steps.stop)
    packets, size = np.subtract(hosts.sent(), before) / (plant.steps() - first)
    return {"packets_sent": float(packets), "kb_sent": float(size) / 1000}
