"""Sixteen subsystems on four hosts, with loss and a partition between the hosts."""

import contextlib
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from benchmarks import workloads
from benchmarks.hosts import Hosts, can_make, write_scenario
from benchmarks.runs import Row, median_of_runs, oracle

_HOSTS = ("a", "b", "c", "d")
_STEPS = 50
_PARTITION_SECONDS = 5.0
# The case, the percentage of packets lost, and the most that it may cost.
CASES = (("10% loss", 10, 1.05), ("30% loss", 30, 1.25), ("partition", 0, None))


def measure_all(folder: Path, quick: bool) -> Iterator[Row]:
    if not can_make("nft"):
        yield {"note": "skipped: needs root, iproute2 and nftables"}
        return
    scenario = folder / "faults.yaml"
    members = {host: [f"s{4 * k + i}" for i in range(4)] for k, host in enumerate(_HOSTS)}
    write_scenario(scenario, members, _STEPS)
    best = oracle(workloads.NOISY, str(scenario))[1]
    for case, loss, _ in CASES:
        measure = partial(_measure, scenario, loss, case == "partition", best)
        yield {"case": case, **median_of_runs(measure, quick)}


def _measure(scenario: Path, loss: int, partitioned: bool, best_cost: float) -> Row:
    with contextlib.ExitStack() as stack:
        hosts = Hosts(stack, _HOSTS)
        # The loss is there from the start, so discovery and learning meet it too.
        for host in _HOSTS:
            hosts.drop(host, [other for other in _HOSTS if other != host], loss)
        plant = hosts.launch(scenario)
        first_command = plant.wait_for_steps(1)
        if partitioned:
            plant.wait_for_steps(_STEPS // 5)
            _partition(hosts)
        summary = plant.summary()
    return {
        "on_time": summary["on_time"],
        "cost_ratio": summary["cost"] / best_cost,
        **{k.lower(): summary["commands"][k] for k in ("OPTIMAL", "TRUNCATED", "DEGRADED", "SAFE")},
        "first_command_s": first_command,
    }


def _partition(hosts: Hosts) -> None:
    for half, other in ((_HOSTS[:2], _HOSTS[2:]), (_HOSTS[2:], _HOSTS[:2])):
        for host in half:
            hosts.drop(host, other, 100)
    time.sleep(_PARTITION_SECONDS)
    for host in _HOSTS:
        hosts.drop(host, [], 0)
