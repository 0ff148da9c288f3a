"""The scenarios that are measured."""

import os
from pathlib import Path

SATURATED = {"limits.u_min": "-0.3", "limits.u_max": "0.3"}
NOISY = SATURATED | {"plant.process_noise": "0.1"}
# Grids are stiffer than the chain, and inputs within 0.3 could not hold them.
LOOSER = {"limits.u_min": "-1", "limits.u_max": "1"}
CASE118 = (
    Path(os.environ.get("D3LMPC_TEST_DATA", Path(__file__).parents[2] / "shared" / "data"))
    / "grids"
    / "pglib_opf_case118_ieee.m"
)


def arguments(workload: str, n: int) -> dict[str, str]:
    """The launch arguments that turn `chain` into a workload."""
    if workload == "case118":
        return LOOSER | {"topology.kind": "file", "topology.file": str(CASE118)}
    keys = {"free": {}, "saturated": SATURATED, "noisy": NOISY, "grid": LOOSER}[workload]
    return keys | {"topology.kind": "grid" if workload == "grid" else "chain", "n": str(n)}
