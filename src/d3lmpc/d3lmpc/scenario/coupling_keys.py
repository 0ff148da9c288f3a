"""The `couplings` section: goals that neighbours share."""

import re
from typing import Self

from pydantic import Field, model_validator

from d3lmpc.scenario.base import Number, Section

SIGNAL = r"([xud])(0|[1-9][0-9]{0,8})"


class CouplingKeys(Section):
    terms: dict[str, Number] | None = Field(None, min_length=1)
    """Each signal and its factor. Their subsystems need a common neighbour, which may be one of
    them. At least one term is a state or an input."""
    each_edge: str | None = None
    """In place of `terms`, a signal such as `x0`: one coupling for each edge, on the later
    subsystem's signal less the earlier one's. On a one-way edge it is the target's less the
    source's."""
    target: Number = 0.0
    """The value that the sum should have."""
    weight: Number = Field(0.0, ge=0)
    """The sum costs weight × (sum − target)² at each step of the plan."""
    min: Number | None = None
    """The least sum. A limit that cannot be held gives `INFEASIBLE`, and a warning that names
    it."""
    max: Number | None = None
    """The greatest sum, likewise."""
    soft: Number | None = Field(None, gt=0)
    """With this weight on its squared excess, the sum may pass its limits."""

    @model_validator(mode="after")
    def _asks_for_something(self) -> Self:
        if (self.terms is None) == (self.each_edge is None):
            raise ValueError("give either terms or each_edge")
        if self.each_edge is not None and not re.fullmatch(SIGNAL, self.each_edge):
            raise ValueError(f"each_edge is a signal such as x0 or u0, not {self.each_edge!r:.60}")
        if not self.weight and self.min is None and self.max is None:
            raise ValueError("it would do nothing; give it a weight, a min or a max")
        if self.soft is not None and self.min is None and self.max is None:
            raise ValueError("soft is the weight of a min or a max; give one")
        if self.min is not None and self.max is not None and self.min > self.max:
            raise ValueError(f"min ({self.min:g}) is above max ({self.max:g})")
        return self


class Couplings(Section):
    """The section by itself, for callers that have no scenario."""

    couplings: list[CouplingKeys]
