"""Shared limits where the plant waits for nobody: each member commands only within its share."""

import math
from collections import deque
from collections.abc import Collection

import numpy as np

from d3lmpc_core.messages import Claim, Output
from d3lmpc_core.numerics.arrays import Floats
from d3lmpc_core.problem.coupling import Coupling, Side
from d3lmpc_core.problem.group import Group
from d3lmpc_core.runtime.exchange.settings import SHARING, TIMING
from d3lmpc_core.runtime.shared_limits.contract import Outcome, Proposal
from d3lmpc_core.runtime.shared_limits.ledger import Ledger

# The `round` of a claim. A report has a bound and a want for each side that its sender has a term
# in. Grants have a share for each member of each side that their sender keeps.
_REPORT, _GRANTS = 0, 1


class _Share:
    """One member's part of one side. It always covers the safe input, and the commands in force."""

    def __init__(self, group: Group, name: str, side: Side) -> None:
        self.side = side
        self.factors = side.sign * side.coupling.row("u", group.network.layout("inputs", [name]))
        self._bound = float(self.factors @ group.first_inputs()[group.of_inputs[name]])
        self._is_leased = name in group.settings.optional
        self._recent: deque[float] = deque(maxlen=SHARING.steps_in_force)
        self.grants: dict[int, float] = {}
        self._ungranted = 0

    def most(self, step: int, safe: Floats) -> float:
        self._ungranted = 0 if step in self.grants else self._ungranted + 1
        # So a keeper need not wait for ever for an optional member that it has never heard.
        if self._is_leased and self._ungranted > SHARING.lease_steps:
            self._bound = -math.inf
        return max(self._bound, self.grants.get(step, -math.inf), float(self.factors @ safe))

    def use(self, u: Floats, safe: Floats, applied: Floats, may_give_up: bool) -> float | None:
        """Returns the bound to report, or None while commands from before a restart may still be
        in force. What the plant has `applied` counts against the others, but is no share."""
        self._recent.append(float(max(self.factors @ u, self.factors @ safe)))
        # Without a keeper, what is given up would not come back.
        kept = -math.inf if may_give_up and not self._ungranted else self._bound
        self._bound = max(kept, *self._recent)
        is_known = len(self._recent) == self._recent.maxlen
        return max(self._bound, float(self.factors @ applied)) if is_known else None


class Allotment:
    """After each command a member reports what it may be applying, and what it wants. The keeper's
    `Ledger` answers with the shares for the next step. Nobody waits, and a lost message only delays
    a change of the shares. See `SharedLimits` for the methods.
    """

    def __init__(self, group: Group, outbox: list[Output]) -> None:
        self._group, self._outbox, network = group, outbox, group.network
        self._joined: dict[str, list[Side]] = {}
        self._kept: dict[str, list[Side]] = {}
        for name in network.sharing_limits_with(group.members):
            sides = [
                side for own in network.shared_limits_on([name]) for side in own.allotted_sides
            ]
            self._joined[name] = [side for side in sides if name in side.coupling.subsystems]
            self._kept[name] = [side for side in sides if name == side.coupling.keeper]
        self._shares = {
            name: {side: _Share(group, name, side) for side in self._joined[name]}
            for name in group.members
            if self._joined.get(name)
        }
        self._keepers = [name for name in group.members if self._kept.get(name)]
        self._ledgers: dict[Side, Ledger] = {}
        self._granted: dict[str, int] = {}
        self._step = math.inf

    def begin(self, step: int) -> None:
        if step <= self._step:
            # At the start, or where the plant counts anew, no step number means what it did.
            sides = (side for keeper in self._keepers for side in self._kept[keeper])
            optional, self._granted = self._group.settings.optional, {}
            self._ledgers = {side: Ledger(side, optional, step) for side in sides}
            for share in (share for own in self._shares.values() for share in own.values()):
                share.grants.clear()
        self._step = step
        for keeper in self._keepers:
            self._grant(keeper, step)

    def propose(self, proposal: Proposal, now: float) -> None:
        group, step, u = self._group, int(self._step), proposal.u.copy()
        cut = np.zeros(len(group.members), dtype=np.bool_)
        reports = []
        for name, by_side in self._shares.items():
            own, shares, index = group.of_inputs[name], list(by_side.values()), group.index[name]
            safe, wanted, applied = proposal.safe[own], proposal.u[own], proposal.applied[own]
            factors = np.array([share.factors for share in shares])
            most = np.array([share.most(step, safe) for share in shares])
            last = proposal.last[own].clip(*proposal.box[:, own])
            u[own] = _within(factors, most, wanted, last, safe)
            sizes = np.abs(factors) @ np.abs(wanted) + [abs(share.side.limit) for share in shares]
            trace = math.sqrt(group.settings.tolerance) * sizes
            cut[index] = (factors @ (wanted - u[own]) > trace).any()
            bounds = [share.use(u[own], safe, applied, proposal.usable[index]) for share in shares]
            if None not in bounds:
                wants = np.fmax(factors @ wanted, factors @ proposal.following[own])
                reports.append(Claim(name, step, _REPORT, True, np.array([*bounds, *wants])))
        self._outcome = Outcome(u, cut, {})
        for report in reports:
            self._send(report)

    def advance(self, now: float) -> bool:
        return True

    def outcome(self) -> Outcome:
        return self._outcome

    def receive(self, claim: Claim, now: float) -> None:
        if claim.sender in self._joined and claim.step <= self._step + 1:
            (self._hear_report if claim.round == _REPORT else self._hear_grants)(claim)

    def waiting_for(self) -> set[str]:
        return set()

    def wake_time(self) -> float:
        return -math.inf

    def reserved(self, coupling: Coupling, names: Collection[str]) -> tuple[float, float]:
        if not coupling.allotted_sides:
            return -math.inf, math.inf
        ends = {-1.0: 0.0, 1.0: 0.0}
        for side in coupling.allotted_sides:
            ends[side.sign] = side.sign * math.fsum(map(self._ledgers[side].most_of, names))
        return ends[-1.0], ends[1.0]

    def _send(self, claim: Claim) -> None:
        if not self._group.index.keys() >= self._joined.keys():
            self._outbox.append(claim)
        self.receive(claim, 0.0)

    def _grant(self, keeper: str, step: int) -> None:
        if self._granted.get(keeper, -1) < step:
            self._granted[keeper] = step
            shares = [
                share for side in self._kept[keeper] for share in self._ledgers[side].grant(step)
            ]
            self._send(Claim(keeper, step, _GRANTS, True, np.array(shares)))

    def _hear_report(self, claim: Claim) -> None:
        sides, keepers = self._joined[claim.sender], set()
        if len(claim.values) != 2 * len(sides) or not np.isfinite(claim.values).all():
            return
        for side, bound, want in zip(sides, *claim.values.reshape(2, -1).tolist(), strict=True):
            if side in self._ledgers:
                self._ledgers[side].hear(claim.sender, claim.step, bound, want)
                keepers.add(side.coupling.keeper)
        # Granted this early, the shares have the rest of the period to arrive.
        for keeper in self._group.network.ordered(keepers) if claim.step == self._step else ():
            if all(self._ledgers[side].has_heard_all(claim.step) for side in self._kept[keeper]):
                self._grant(keeper, claim.step + 1)

    def _hear_grants(self, claim: Claim) -> None:
        places = [(side, i) for side in self._kept[claim.sender] for i in side.coupling.subsystems]
        if len(claim.values) != len(places):
            return
        for (side, name), share in zip(places, claim.values.tolist(), strict=True):
            if name in self._shares and math.isfinite(share):
                grants = self._shares[name][side].grants
                grants[claim.step] = share
                if len(grants) > TIMING.steps_kept:
                    del grants[min(grants)]


def _within(factors: Floats, most: Floats, wanted: Floats, last: Floats, safe: Floats) -> Floats:
    """As far towards `wanted` as the shares allow: from the last command, which keeps the rates, or
    if that is not within them, from the safe input."""
    if not (over := factors @ wanted > most).any():
        return wanted
    rounding = 1e-12 * np.abs(factors) @ np.abs(last)
    start = last if (factors @ last <= most + rounding).all() else safe
    room, asked = (most - factors @ start)[over], (factors @ (wanted - start))[over]
    share = float((room.clip(min=0) / np.where(asked > 0, asked, np.inf)).min())
    return start + share * (wanted - start)
