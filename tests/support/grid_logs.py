"""Stored logs of the ANDES grids, which take over a minute to record.

`python -m tests.support.grid_logs` records them anew.
"""

from pathlib import Path

import numpy as np
from benchmarks.rigs import Grid, grid_keys

FOLDER = Path(__file__).parent / "recorded"
RIGS = {
    "kundur": lambda: Grid("kundur"),
    "kundur_wandering": lambda: Grid("kundur", wander=0.55, power=True, dither=1.0),
    "ieee39": lambda: Grid("ieee39"),
}


def grid_log(name):
    """The scenario's keys, and the readings with the inputs."""
    with np.load(FOLDER / f"{name}.npz") as stored:
        readings, inputs = (stored[key].astype(float) for key in ("readings", "inputs"))
        keys = grid_keys(stored["tree"].tolist(), readings.shape[1] // inputs.shape[1])
    return keys, (readings, inputs)


if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    for name, make in RIGS.items():
        rig = make()
        readings, inputs = (signals.astype(np.float16) for signals in rig.record())
        tree = rig.keys["topology"]["edges"]
        np.savez_compressed(FOLDER / f"{name}.npz", readings=readings, inputs=inputs, tree=tree)
