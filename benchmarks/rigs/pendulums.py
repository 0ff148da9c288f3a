"""Pendulums joined by springs."""

import numpy as np

from benchmarks.rigs.rig import Law, Rig
from d3lmpc_core.numerics.arrays import Floats


class Pendulums(Rig):
    """A chain of sprung pendulums that are to stand 0.1 rad aside. The score is as the arm's."""

    name, rows, steps = "pendulums", 600, 200

    def __init__(
        self, count: int, dither: float, noise: float, upright: bool = False, speeds: bool = True
    ) -> None:
        self._gravity, self._states = 3.0 if upright else -9.81, 1 + speeds
        self._springs = np.eye(count, k=1) + np.eye(count, k=-1)
        self._springs -= np.diag(self._springs.sum(axis=1))
        self.rest, self.dither, self.noise = np.zeros(count), np.full(count, dither), noise
        self.keys = {
            "topology": {"kind": "chain", "n": count},
            "plant": {"kind": "external", "states": self._states},
            "period": 0.1,
            "setpoint": [0.1, 0][: self._states],
            "cost": {"q": [10, 1][: self._states], "r": 0.1},
            "limits": {"u_min": -15, "u_max": 15},
        }

    def start(self, task: bool) -> Floats:
        self._state = np.zeros((len(self.rest), 2))
        return self._state[:, : self._states].ravel()

    def advance(self, u: Floats) -> Floats:
        angles, speeds = self._state.T.copy()
        for _ in range(10):
            pull = self._gravity * np.sin(angles) + 2 * self._springs @ angles
            speeds += 0.01 * (pull - 0.6 * speeds + u)
            angles += 0.01 * speeds
        self._state = np.column_stack([angles, speeds])
        return self._state[:, : self._states].ravel()

    def errors(self, x: Floats) -> Floats:
        return x[:: self._states] - 0.1

    def score(self, errors: Floats) -> float:
        return float(0.1 * np.abs(errors).sum())

    def classical(self, first: float, second: float) -> Law:
        return lambda y: -8 * first * self.errors(y) - 3 * second * self._state[:, 1]

    def recording_law(self) -> Law:
        return self.classical(1, 1) if self._gravity > 0 else super().recording_law()
