"""What a distributed solver must offer. Solvers are generators: they yield whenever they need
their neighbours' values, and the controller does the talking."""

from collections.abc import Callable, Collection, Generator, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from d3lmpc_core.messages import Notice, Payload
from d3lmpc_core.numerics.arrays import Floats, Ints, Layout, Mask
from d3lmpc_core.problem.coupling import Coupling
from d3lmpc_core.problem.group import Group


class Exchange(NamedTuple):
    """Share each member's payload, and resume with those of the members and their partners.

    `wide` extends that to everyone the members hear. `lagging` names those whose payloads are
    there but about to be replaced, and so worth a short wait.
    """

    payloads: Mapping[str, Payload]
    wide: bool = False
    lagging: Callable[[Mapping[str, Payload]], list[str]] | None = None


_Result = TypeVar("_Result")
# Yielding None between members lets the controller keep its deadlines while it learns.
Preparation = Generator[Exchange | None, Mapping[str, Payload], _Result]


class Board:
    """The variables that partners share, as named fields of one buffer.

    `sizes[field][subsystem]` is a length, for every subsystem of `group.iterating`. A solver
    writes `own(field)` and then yields the field's name; when it resumes, `heard(field)` holds
    everyone's values. It must write a field only right before yielding it, and never yield one
    twice in a row: a partner may still be reading the earlier values from a later message.
    """

    def __init__(self, group: Group, sizes: Mapping[str, Mapping[str, int]]) -> None:
        self._members = group.members
        self.layouts = {
            field: Layout({name: size[name] for name in group.iterating})
            for field, size in sizes.items()
        }
        self._fields = Layout({field: layout.size for field, layout in self.layouts.items()})
        self.buffer = np.zeros(self._fields.size)

    def heard(self, field: str) -> Floats:
        return self.buffer[self._fields[field]]

    def own(self, field: str) -> Floats:
        return self.heard(field)[: self.layouts[field][self._members[-1]].stop]

    def before(self, field: str) -> Floats:
        return self.buffer[: self._fields[field].start]

    def places(self, name: str, fields: Sequence[str] | None = None) -> Ints:
        """Where one subsystem's values lie in the buffer, in the order of its messages."""
        chosen = self.layouts if fields is None else fields
        return np.concatenate(
            [self.layouts[field].indices(name) + self._fields[field].start for field in chosen]
        )


@dataclass(eq=False, slots=True)
class StepStart:
    """What the members know at the start of a step. All vectors are stacked over them."""

    step: int
    # Members that take part. The others' entries of `initial` are zero.
    present: Mask
    # For each member: its extended state less the operating point, then its drift.
    initial: Floats
    # The operating point, and the point that the cost is measured from. None if all are zero.
    base: tuple[Floats, Floats] | None
    reference: tuple[Floats, Floats] | None
    # The input that acts before the plan's first, and those that a dead time has already decided:
    # a row for each step from the plan's first on, with NaN where the input is still free.
    previous_input: Floats
    under_way: Floats | None = None
    # The measured disturbances that are expected, with a row for each step from this one to the
    # plan's last. For those that have a forecast, also their mean change in recent steps.
    disturbances: Floats | None = None
    trend: Floats | None = None
    # How far inside their least and their greatest values the states are to stay.
    margins: Floats | None = None
    # The least and the most that these subsystems may be adding to the sum of a shared limit.
    reserved: Callable[[Coupling, Collection[str]], tuple[float, float]] | None = None


class Standing(NamedTuple):
    """Those of the members and partners that do not take their full part in a plan."""

    # The responses were learned without these, so nobody misses them.
    gone: frozenset[str] = frozenset()
    # The rows of these lack responses of another generation.
    partial: frozenset[str] = frozenset()
    # The rows of these partners were built on responses that no longer hold.
    outdated: frozenset[str] = frozenset()


class Solver(Protocol):
    """One solver's state over a group. The arrays have an entry per member."""

    board: Board
    # Members that have stopped. Their entries of the board no longer change.
    done: Mask
    converged: Mask
    iterations: Ints
    # Figures from learning, such as the leak.
    figures: dict[str, Floats]
    standing: Standing
    # What to say of each input that no plan moves, since its effect is not known.
    held_inputs: Sequence[Notice]

    def solve(self, start: StepStart) -> Iterator[tuple[str, ...]]:
        """Iterate until all are done, yielding the fields of each round. May be cut short."""

    def plan(self) -> tuple[Floats, Floats]:
        """The best states and inputs so far, each with a row per step of the horizon."""

    def residuals(self) -> Floats:
        """How far each member is from agreement, relative to the size of the signals."""

    def unheld_limits(self) -> dict[str, str]:
        """For each member with a state limit that cannot be held, that limit's name."""

    def operating_drift(self) -> Floats:
        """The states' change in one step from the data's operating point."""

    def limits_changed(self) -> None:
        """Take the limits anew from the group's objectives."""
