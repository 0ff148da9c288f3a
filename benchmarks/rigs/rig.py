"""What every plant offers: a recording, a task, and a classical law to compare with."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from d3lmpc_core.errors import RunError
from d3lmpc_core.numerics.arrays import Floats

Law = Callable[[Floats], Floats]


class Rig(ABC):
    """`keys` are all that a scenario is told: graph, sizes, period, clock, costs and limits."""

    name: str
    keys: dict[str, Any]
    rows: int
    steps: int
    # The input that holds the plant where its task begins, and the dither around it.
    rest: Floats
    dither: Floats
    noise: Floats | float

    @abstractmethod
    def start(self, task: bool) -> Floats:
        """Begin the recording, or the task, and return the true values of the readings."""

    @abstractmethod
    def advance(self, u: Floats) -> Floats: ...

    @abstractmethod
    def errors(self, x: Floats) -> Floats:
        """How far the controlled signals are from their targets."""

    @abstractmethod
    def score(self, errors: Floats) -> float: ...

    @abstractmethod
    def classical(self, first: float, second: float) -> Law:
        """The local PI or PD law with these two gains."""

    def recording_law(self) -> Law:
        return lambda y: self.rest

    def record(self, seed: int = 0) -> tuple[Floats, Floats]:
        random, law, x, rows = (
            np.random.default_rng(seed),
            self.recording_law(),
            self.start(False),
            [],
        )
        for _ in range(self.rows):
            y = x + self.noise * random.standard_normal(len(x))
            u = self.limited(law(y) + self.dither * random.uniform(-1, 1, len(self.rest)))
            rows.append((y, u))
            x = self.advance(u)
        readings, inputs = zip(*rows, strict=True)
        return np.array(readings), np.array(inputs)

    def run(self, law: Law, steps: int | None = None, late: bool | None = None) -> Floats:
        """The true errors at each step of the task, which are infinite after a collapse."""
        late = self.keys.get("clock") == "realtime" if late is None else late
        random, x, waiting = np.random.default_rng(7), self.start(True), self.rest
        errors = np.full((steps or self.steps, len(self.errors(x))), np.inf)
        for row in errors:
            wanted = self.limited(law(x + self.noise * random.standard_normal(len(x))))
            u, waiting = waiting if late else wanted, wanted
            try:
                x = self.advance(u)
            except RunError:
                break
            row[:] = self.errors(x)
        return errors

    def limited(self, u: Floats) -> Floats:
        return u.clip(self.keys["limits"]["u_min"], self.keys["limits"]["u_max"])

    def pi(self, proportional: float, integral: float, error: Law) -> Law:
        """The sum stays within the limits, so it does not wind up."""
        held = self.rest.copy()

        def law(y: Floats) -> Floats:
            held[:] = self.limited(held - integral * error(y))
            return held - proportional * error(y)

        return law
