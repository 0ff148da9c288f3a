"""The scenarios that are measured."""

import os
from pathlib import Path

SATURATED = {"limits.u_min": "-0.3", "limits.u_max": "0.3"}
NOISY = SATURATED | {"plant.process_noise": "0.1"}
# Grids are stiffer than the chain, and inputs within 0.3 could not hold them.
LOOSER = {"limits.u_min": "-1", "limits.u_max": "1"}
# Heavy weights on the angles, one more kind of limit, and noise that keeps the limits binding. More
# noise would push some frequencies beyond any input's reach.
_FURTHER_LIMITS = {
    "states": {
        "plant.process_noise": "0.1",
        "limits.x_min": "[-.inf,-0.8]",
        "limits.x_max": "[.inf,0.8]",
    },
    "couplings": {
        "plant.process_noise": "0.15",
        "couplings": "[{each_edge: u0, min: -1.2, max: 1.2}]",
    },
}
HARD = {
    f"{limited}, q/r {ratio:,}": LOOSER | keys | {"cost.q": f"[{ratio},1]"}
    for limited, keys in _FURTHER_LIMITS.items()
    for ratio in (100, 10_000)
}
CASE118 = (
    Path(os.environ.get("D3LMPC_TEST_DATA", Path(__file__).parents[2] / "shared" / "data"))
    / "grids"
    / "pglib_opf_case118_ieee.m"
)


def arguments(workload: str, n: int) -> dict[str, str]:
    """The launch arguments that turn `chain` into a workload."""
    if workload == "case118":
        return LOOSER | {"topology.kind": "file", "topology.file": str(CASE118)}
    keys = ({"free": {}, "saturated": SATURATED, "noisy": NOISY, "grid": LOOSER} | HARD)[workload]
    return keys | {"topology.kind": "grid" if workload == "grid" else "chain", "n": str(n)}
