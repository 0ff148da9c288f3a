"""Four coupled water tanks."""

import math

import numpy as np

from benchmarks.rigs.rig import Law, Rig
from d3lmpc_core.numerics.arrays import Floats


class Tanks(Rig):
    """The quadruple tank of K. H. Johansson (IEEE TCST 8(3), 2000): one level is to rise by 2 cm.

    The score is the integral of the two lower levels' absolute errors over 3,000 s, in cm s.
    """

    name, rows, steps, noise = "tanks", 600, 600, 0.02
    _SECTIONS, _OUTLETS = np.tile([28.0, 32.0], 2), np.tile([0.071, 0.057], 2) * math.sqrt(2 * 981)

    def __init__(self, minimum_phase: bool = False, upper_levels: bool = False) -> None:
        gains, valves, volts = (
            ((3.33, 3.35), (0.7, 0.6), 3.0) if minimum_phase else ((3.14, 3.29), (0.43, 0.34), 3.15)
        )
        # Each pump feeds its own lower tank, and the upper tank that drains into the other.
        self._feeds = np.vstack([np.diag(valves), np.diag(1 - np.array(valves))[::-1]]) * gains
        self._drains = (np.eye(4, k=2) - np.eye(4)) * self._OUTLETS
        self.rest, self.dither = np.full(2, volts), np.ones(2)
        self._steady = np.linalg.solve(self._drains, -self._feeds @ self.rest) ** 2
        self._target = self._steady + 2 * np.eye(4)[0]
        self._seen = np.array([[0, 2], [1, 3]])[:, : 1 + upper_levels]
        self._pairing = 1 if minimum_phase else -1
        self.keys = {
            "topology": {"kind": "chain", "n": 2},
            "plant": {"kind": "external", "states": 1 + upper_levels},
            "period": 5,
            "cost": {"q": [1, 0][: 1 + upper_levels], "r": 1},
            "limits": {"u_min": 0, "u_max": 10},
            "subsystems": {
                f"s{k}": {"setpoint": self._target[self._seen[k]].tolist()} for k in (0, 1)
            },
        }

    def start(self, task: bool) -> Floats:
        self._levels = self._steady
        return self._levels[self._seen.ravel()]

    def advance(self, u: Floats) -> Floats:
        for _ in range(10):
            flows = self._feeds @ u + self._drains @ np.sqrt(self._levels)
            self._levels = (self._levels + 0.5 * flows / self._SECTIONS).clip(0, 20)
        return self._levels[self._seen.ravel()]

    def errors(self, x: Floats) -> Floats:
        return x.reshape(2, -1)[:, 0] - self._target[:2]

    def score(self, errors: Floats) -> float:
        return float(5 * np.abs(errors).sum())

    def classical(self, first: float, second: float) -> Law:
        """Each pump follows the level that it moves the most in the end."""
        return self.pi(first, 0.02 * second, lambda y: self.errors(y)[:: self._pairing])
