"""Goals that neighbours share: a cost and limits on a sum of their states, or of their inputs."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from d3lmpc_core.numerics.arrays import Floats, Layout


class Term(NamedTuple):
    """A factor on a subsystem's state or input, which counts from 0."""

    subsystem: str
    number: int
    factor: float


@dataclass(frozen=True)
class Coupling:
    """The sum of the terms costs weight (sum - target)² at each step, and stays within its limits.

    `kind` is "x" for states and "u" for inputs. The `keeper` is a subsystem of the terms, and a
    direct neighbour of the others. It owns the coupling's rows.
    """

    keeper: str
    kind: str
    terms: tuple[Term, ...]
    target: float = 0.0
    weight: float = 0.0
    low: float = -math.inf
    high: float = math.inf

    @classmethod
    def from_json(cls, content: Mapping[str, Any]) -> "Coupling":
        """The reverse of `dataclasses.asdict`."""
        return cls(**{**content, "terms": tuple(Term(*term) for term in content["terms"])})

    @property
    def subsystems(self) -> list[str]:
        return list(dict.fromkeys(term.subsystem for term in self.terms))

    @property
    def limited(self) -> bool:
        return math.isfinite(self.low) or math.isfinite(self.high)

    def __str__(self) -> str:
        """Such as "s1.x0 - 2 s0.x0"."""
        text = ""
        for name, number, factor in self.terms:
            size = "" if abs(factor) == 1 else f"{abs(factor):g} "
            text += f" {'-' if factor < 0 else '+'} {size}{name}.{self.kind}{number}"
        return text.removeprefix(" + ").strip()

    def factors(self, name: str, states: int, inputs: int) -> Floats:
        """The factors on one subsystem's states, followed by its inputs."""
        row = np.zeros(states + inputs)
        for term in self.terms:
            if term.subsystem == name:
                row[term.number + (states if self.kind == "u" else 0)] = term.factor
        return row

    def row(self, layout: Layout) -> Floats:
        """The factors on stacked signals of its kind. Other subsystems are left out."""
        row = np.zeros(layout.size)
        for name, number, factor in self.terms:
            if name in layout:
                row[layout[name].start + number] = factor
        return row


def weighted_sums(couplings: Iterable[Coupling], kind: str, layout: Layout) -> Floats:
    """A root of the weight that these couplings put on the stacked signals of one kind."""
    rows = [math.sqrt(c.weight) * c.row(layout) for c in couplings if c.kind == kind and c.weight]
    return np.reshape(rows, (len(rows), layout.size))
