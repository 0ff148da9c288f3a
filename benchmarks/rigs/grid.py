"""Power grids in ANDES."""

from functools import cache
from typing import Any

import numpy as np

from benchmarks.rigs.rig import Law, Rig
from d3lmpc_core.numerics.arrays import Floats
from plant_sim.power_grid import PowerGrid, stock_case

# The generator that is nearest to the largest load, and 2% of all load in % of its rating.
_LOAD_STEPS = {"kundur": (2, 6.08), "ieee39": (3, 9.97)}


class Grid(Rig):
    """Frequency control from each generator's own frequency, through a load step of 2%.

    The score is the integral of the mean squared frequency error over 20 s, in mHz² s.
    """

    rows, steps = 1500, 100

    def __init__(
        self, case: str, wander: float = 0.0, power: bool = False, dither: float = 3.0
    ) -> None:
        """Loads `wander` by so many % of a generator's rating. `power` adds a sensor."""
        self.name, (plant, self._motion) = case, _grid(case)
        count, self._wander, self._states = len(plant.network.names), wander, 1 + power
        self.rest, self.dither = np.zeros(count), np.full(count, dither)
        self.noise = np.tile([0.5, 0.02][: self._states], count)
        self._step = np.eye(count)[_LOAD_STEPS[case][0]] * _LOAD_STEPS[case][1]
        self.keys = grid_keys(list(plant.network.graph.edges), self._states)

    def start(self, task: bool) -> Floats:
        self._motion.start(np.zeros(0))
        self._load, self._drift = self._step * task, np.zeros(len(self.rest))
        self._random = np.random.default_rng([task, 1])
        return np.zeros(self._states * len(self.rest))

    def advance(self, u: Floats) -> Floats:
        # A load forgets its drift in about ten seconds.
        self._drift = 0.98 * self._drift + 0.2 * self._random.standard_normal(len(u))
        x = self._motion.advance(np.zeros(0), u, self._load + self._wander * self._drift)
        return x.reshape(-1, 3)[:, : self._states].ravel()

    def errors(self, x: Floats) -> Floats:
        return x[:: self._states]

    def score(self, errors: Floats) -> float:
        return float(0.2 * np.mean(errors**2, axis=1).sum())

    def classical(self, first: float, second: float) -> Law:
        return self.pi(0.01 * first, 0.001 * second, self.errors)


def grid_keys(tree: list[Any], states: int) -> dict[str, Any]:
    """`tree` has each edge both ways."""
    return {
        "topology": {"kind": "none", "n": len(tree) // 2 + 1, "edges": tree},
        "plant": {"kind": "external", "states": states},
        "period": 0.2,
        "clock": "realtime",
        "setpoint": 0,
        "cost": {"q": [0.1, 0][:states], "r": 1},
        "limits": {"u_min": -10, "u_max": 10},
    }


@cache
def _grid(case: str) -> tuple[PowerGrid, Any]:
    # One of IEEE 39's machines rests on its lower valve limit, and could not follow the dither.
    parameters = {"TGOV1N.VMIN": 0.0} if case == "ieee39" else {}
    plant = PowerGrid(stock_case(f"{case}/{case}_full.xlsx"), 0.2, parameters)
    return plant, plant.motion()
