"""Runs a plant through its recording episodes, and then through the control run."""

import math
from dataclasses import dataclass

import numpy as np

from d3lmpc_core.arrays import Floats
from d3lmpc_core.errors import RunError
from plant_sim.linear import LinearPlant

_LONGEST_EPISODE = 60
# An unstable plant's episode ends before its state has grown so many times.
_GROWTH = 30.0


@dataclass(frozen=True)
class Episodes:
    """Runs from fresh states. A skipped step number tells the controllers where each ends."""

    length: int = 0
    count: int = 0

    @classmethod
    def for_windows(cls, plant: LinearPlant, windows: int, depth: int) -> "Episodes":
        """Episodes that hold at least so many windows of `depth` samples."""
        longest = _usable_length(plant, depth)
        count = math.ceil(windows / (longest - depth + 1))
        return cls(math.ceil(windows / count) + depth - 1, count)

    @classmethod
    def for_samples(cls, plant: LinearPlant, samples: int, depth: int) -> "Episodes":
        count = math.ceil(samples / _usable_length(plant, depth))
        return cls(math.ceil(samples / count), count)

    @property
    def steps(self) -> int:
        """The step numbers that recording takes up, which is the first step of control."""
        return max(self.count * (self.length + 1) - 1, 0)


def _usable_length(plant: LinearPlant, depth: int) -> int:
    x = np.random.default_rng(0).uniform(-1, 1, len(plant.x0))
    length = 1
    while length < _LONGEST_EPISODE and np.abs(x := plant.a @ x).max() < _GROWTH:
        length += 1
    return max(length, depth + 2)


class Simulator:
    """`x` is the true state at `step`, and `measured` is what the sensors say of it."""

    def __init__(self, plant: LinearPlant, episodes: Episodes, seed: int, record: bool) -> None:
        self.plant, self._episodes = plant, episodes
        self._random = np.random.default_rng(seed)
        self.first_control_step = episodes.steps
        self.step = 0 if record else episodes.steps
        self._enter(self._fresh_state())

    @property
    def recording(self) -> bool:
        return self.step < self.first_control_step

    def advance(self, u: Floats) -> None:
        self.step += 1
        if self.recording and self.step % (self._episodes.length + 1) == self._episodes.length:
            self.step += 1
            self._enter(self._fresh_state())
        elif self.step == self.first_control_step:
            self._enter(self._fresh_state())
        else:
            self._enter(self.plant.a @ self.x + self.plant.b @ u)

    def _fresh_state(self) -> Floats:
        return self._random.uniform(-1, 1, len(self.plant.x0)) if self.recording else self.plant.x0

    def _enter(self, x: Floats) -> None:
        if not np.abs(x).max() < 1e99:
            layout = self.plant.network.layout("states")
            name = self.plant.network.names[layout.owner[np.argmax(np.abs(x))]]
            raise RunError(f"the simulated plant diverged at {name}; its limits may be too tight")
        self.x = self.measured = x
