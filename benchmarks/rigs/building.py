"""A heated building."""

import math

import numpy as np
import scipy.linalg

from benchmarks.rigs.rig import Law, Rig
from d3lmpc_core.numerics.arrays import Floats


class Building(Rig):
    """Six rooms in a row are held at 21 °C. Walls, weather, sun and people are not measured.

    The score is the root mean square error over three days, in K.
    """

    name, rows, steps, noise = "building", 672, 288, 0.05

    def __init__(self) -> None:
        sizes = np.array([1.1, 0.75, 1.25, 0.9, 1.0, 1.2])
        # Conductances in kW/K: between rooms, from a room to its walls, and from both outdoors.
        doors = 0.06 * (np.eye(6, k=1) + np.eye(6, k=-1))
        walls, self._outdoors = np.diag(0.35 * sizes), 0.025 * np.concatenate([sizes, sizes])
        between = np.block([[doors, walls], [walls, np.zeros((6, 6))]])
        self._losses = np.diag(between.sum(axis=1) + self._outdoors) - between
        capacities = np.concatenate([600 * sizes, 9000 * sizes])  # kJ/K
        self._decay = scipy.linalg.expm(-900 * self._losses / capacities[:, None])
        self.rest, self.dither = 0.85 * sizes, np.full(6, 0.5)
        self.keys = {
            "topology": {"kind": "chain", "n": 6},
            "plant": {"kind": "external", "states": 1},
            "period": 900,
            "setpoint": 21,
            "limits": {"u_min": 0, "u_max": 3},
        }

    def start(self, task: bool) -> Floats:
        self._temperatures, self._hours = np.repeat([21.0, 19.7], 6), 0.0
        self._front, self._random = 0.0, np.random.default_rng([task, 2])
        return self._temperatures[:6]

    def advance(self, u: Floats) -> Floats:
        clock = self._hours % 24
        self._front += 0.2 * self._random.standard_normal() - 0.01 * self._front
        outdoors = 2 - 5 * math.cos(math.pi * (clock - 3) / 12) + self._front
        sun = max(math.cos(math.pi * (clock - 12) / 10), 0) * (7 < clock < 17)
        gains = u + sun * np.linspace(0.3, 0.1, 6) + 0.15 * (8 < clock < 17)
        heat = np.concatenate([gains, np.zeros(6)]) + self._outdoors * outdoors
        steady = np.linalg.solve(self._losses, heat)
        self._temperatures = steady + self._decay @ (self._temperatures - steady)
        self._hours += 0.25
        return self._temperatures[:6]

    def errors(self, x: Floats) -> Floats:
        return x - 21

    def score(self, errors: Floats) -> float:
        return float(np.sqrt(np.mean(errors**2)))

    def classical(self, first: float, second: float) -> Law:
        return self.pi(0.5 * first, 0.2 * second, self.errors)

    def recording_law(self) -> Law:
        return self.classical(0.4, 0.1)
