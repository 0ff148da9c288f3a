"""Goals that neighbours share: a cost and limits on a sum of their signals."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from d3lmpc_core.numerics.arrays import Floats, Layout


class Term(NamedTuple):
    """A factor on a signal of the kind "x", "u" or "d", whose number counts from 0."""

    subsystem: str
    number: int
    factor: float
    kind: str


@dataclass(frozen=True)
class Coupling:
    """The sum of the terms costs weight (sum - target)² at each step, and stays within its limits.

    Its terms are all of the same step. The `keeper` is a direct neighbour of all their other
    subsystems, and owns the coupling's rows.
    """

    keeper: str
    terms: tuple[Term, ...]
    target: float = 0.0
    weight: float = 0.0
    low: float = -math.inf
    high: float = math.inf
    # The weight on the squared excess over the limits, which is infinite for hard ones.
    soft: float = math.inf
    # Of a shared limit: each term's safe input, and a bound on the number of shared limits that
    # lead from any subsystem to any other that they join it with.
    safe: tuple[float, ...] = ()
    depth: int = 0

    @classmethod
    def from_json(cls, content: Mapping[str, Any]) -> "Coupling":
        """The reverse of `dataclasses.asdict`. A stored one may give one kind for all its terms."""
        values: dict[str, Any] = dict(content, safe=tuple(content.get("safe", ())))
        kind = [values.pop("kind")] if "kind" in values else []
        values["terms"] = tuple(Term._make([*term, *kind]) for term in values["terms"])
        return cls(**values)

    @cached_property
    def kinds(self) -> frozenset[str]:
        return frozenset(term.kind for term in self.terms)

    @property
    def kind(self) -> str | None:
        """That of all its terms. None for a mix, whose weight counts within the horizon only."""
        return self.terms[0].kind if len(self.kinds) == 1 else None

    @property
    def first_step(self) -> int:
        """Counted from a plan's first input. No plan can change the states of step 0 alone."""
        return int("u" not in self.kinds)

    @property
    def is_shared_limit(self) -> bool:
        """A hard limit on inputs alone, which binds the commands and not only the plans."""
        return self.kind == "u" and self.limited and self.soft == math.inf

    @cached_property
    def allotted_sides(self) -> list["Side"]:
        """Those that are kept by shares in real time, where any member may drop to its safe input.

        So there are none if the safe inputs break the limit. Nor are there for a band on a
        difference, or for an equation: shares would hold the inputs at about the safe ones.
        """
        ends = (Side(self, -1.0, -self.low), Side(self, 1.0, self.high))
        sides = [side for side in ends if math.isfinite(side.limit)]
        is_difference = len({term.factor > 0 for term in self.terms}) > 1
        ties_inputs = len(sides) == 2 and (is_difference or self.low == self.high)
        return sides if self.is_shared_limit and self.holds_when_safe and not ties_inputs else []

    @property
    def holds_when_safe(self) -> bool:
        return self.low <= self.safe_sum() <= self.high

    @property
    def parties(self) -> list[str]:
        return list(dict.fromkeys([*self.subsystems, self.keeper]))

    @property
    def subsystems(self) -> list[str]:
        return list(dict.fromkeys(term.subsystem for term in self.terms))

    @property
    def limited(self) -> bool:
        return math.isfinite(self.low) or math.isfinite(self.high)

    def __str__(self) -> str:
        """Such as "s1.x0 - 2 s0.x0"."""
        text = ""
        for name, number, factor, kind in self.terms:
            size = "" if abs(factor) == 1 else f"{abs(factor):g} "
            text += f" {'-' if factor < 0 else '+'} {size}{name}.{kind}{number}"
        return text.removeprefix(" + ").strip()

    def factors(self, name: str, states: int, inputs: int) -> Floats:
        """The factors on one subsystem's states, followed by its inputs."""
        return np.append(
            self.row("x", Layout({name: states})), self.row("u", Layout({name: inputs}))
        )

    def row(self, kind: str, layout: Layout) -> Floats:
        """The factors on stacked signals of one kind. Other subsystems are left out."""
        row = np.zeros(layout.size)
        for term in self.terms:
            if term.kind == kind and term.subsystem in layout:
                row[layout[term.subsystem].start + term.number] = term.factor
        return row

    def safe_sum(self, name: str | None = None) -> float:
        """Its value at the safe inputs, or one subsystem's part of that."""
        terms = zip(self.terms, self.safe, strict=False)
        return math.fsum(term.factor * u for term, u in terms if name in (None, term.subsystem))


class Side(NamedTuple):
    """One side of a shared limit: `sign` times the sum is at most `limit`."""

    coupling: Coupling
    sign: float
    limit: float

    def safe(self, name: str) -> float:
        return self.sign * self.coupling.safe_sum(name)


def weighted_sums(couplings: Iterable[Coupling], kind: str, layout: Layout) -> Floats:
    """A root of the weight that these couplings put on the stacked signals of one kind."""
    weighted = (own for own in couplings if own.kind == kind and own.weight)
    rows = [math.sqrt(own.weight) * own.row(kind, layout) for own in weighted]
    return np.reshape(rows, (len(rows), layout.size))
