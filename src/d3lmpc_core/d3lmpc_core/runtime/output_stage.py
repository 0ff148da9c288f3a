"""The last stage of every command: a subsystem's own limits, and then those that it shares."""

import numpy as np

from d3lmpc_core.messages import Claim, Output
from d3lmpc_core.numerics.arrays import Floats, Mask
from d3lmpc_core.problem.group import Group
from d3lmpc_core.runtime.applied import AppliedInputs
from d3lmpc_core.runtime.limiter import InputLimiter
from d3lmpc_core.runtime.shared_limits.agreement import Agreement
from d3lmpc_core.runtime.shared_limits.allotment import Allotment
from d3lmpc_core.runtime.shared_limits.contract import Outcome, Proposal, SharedLimits


class OutputStage:
    """`shared` is None where no member has a part in a shared limit."""

    def __init__(self, group: Group, outbox: list[Output]) -> None:
        self._group, self._outbox = group, outbox
        self.limiter, self.applied = InputLimiter(group), AppliedInputs(group)
        self.shared: SharedLimits | None = None
        self.share_limits(plant_waits=not group.settings.realtime)
        self._step = 0

    def share_limits(self, plant_waits: bool) -> None:
        if self._group.network.shared_limits_on(self._group.members):
            self.shared = (Agreement if plant_waits else Allotment)(self._group, self._outbox)

    def receive(self, claim: Claim, now: float) -> None:
        if self.shared:
            self.shared.receive(claim, now)

    def begin(self, step: int, measured: Floats) -> None:
        """`step` is that of the reading."""
        self._step, delay = step, self._group.settings.delay
        if self._group.scheduled:
            self.limiter.follow_schedule(step + delay)
        if self.limiter.any_holds:
            self.limiter.hold(measured, self.applied.as_sent(step + delay - 1))
        if self.shared:
            self.shared.begin(step)

    def propose(
        self, wanted: Floats, plan: Floats | None, safe: Mask | None, usable: Mask, now: float
    ) -> None:
        """Then wait for `shared`, and `settle`. `plan` has the commands from this step on."""
        limiter, last = self.limiter, self.limiter.last
        u = limiter.admit(wanted, safe)
        if self.shared:
            bounds = limiter.bounds(np.zeros_like(usable) if safe is None else safe)
            applied = self.applied.instead_of(limiter.safe, self._step)
            following = u if plan is None else plan[min(1, len(plan) - 1)]
            self.shared.propose(
                Proposal(u, last, following, applied, limiter.safe, *bounds, usable), now
            )

    def settle(self) -> Outcome | None:
        """The command is then the limiter's `last`."""
        if not self.shared:
            return None
        outcome = self.shared.outcome()
        self.limiter.last = outcome.u
        return outcome
