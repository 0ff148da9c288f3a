"""What a controller needs of either way to keep shared limits."""

from collections.abc import Collection
from typing import NamedTuple, Protocol

from d3lmpc_core.messages import Claim
from d3lmpc_core.numerics.arrays import Floats, Mask
from d3lmpc_core.problem.coupling import Coupling


class Proposal(NamedTuple):
    """The members' commands, within their own limits."""

    u: Floats
    # The commands before, those that the plans foresee next, and what the plant last reported.
    last: Floats
    following: Floats
    applied: Floats
    safe: Floats
    # What each input may be with its rate limit, and without: [side, input]. A safe one is fixed.
    reach: Floats
    box: Floats
    # The members that have a reading. The device of any other may not hear its commands either.
    usable: Mask


class Outcome(NamedTuple):
    """The commands, the members for which they are not as proposed, and limits that still break."""

    u: Floats
    cut: Mask
    broken: dict[str, str]


class SharedLimits(Protocol):
    """In each step: `begin`, `propose`, `advance` until it is true, and `outcome`."""

    def begin(self, step: int) -> None: ...

    def propose(self, proposal: Proposal, now: float) -> None: ...

    def advance(self, now: float) -> bool: ...

    def outcome(self) -> Outcome: ...

    def receive(self, claim: Claim, now: float) -> None: ...

    def waiting_for(self) -> set[str]: ...

    def wake_time(self) -> float:
        """While a proposal is open."""

    def reserved(self, coupling: Coupling, names: Collection[str]) -> tuple[float, float]:
        """The field of `StepStart`, for a coupling that a member keeps."""
