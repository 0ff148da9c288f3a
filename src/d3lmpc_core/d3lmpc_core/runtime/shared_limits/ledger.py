"""A keeper's account of who may use how much of one side of a shared limit."""

import math
from collections.abc import Collection
from dataclasses import dataclass, field

import numpy as np

from d3lmpc_core.problem.coupling import Side
from d3lmpc_core.runtime.exchange.settings import SHARING

_ROUNDING = 1e-12


@dataclass
class _Account:
    # Of its newest report: the most that it may apply without a new grant, and what it asks for.
    step: int
    bound: float
    want: float
    # The bound of its first report, and by their steps the grants that no report covers yet.
    first_bound: float
    grants: dict[int, float] = field(default_factory=dict)

    @property
    def most(self) -> float:
        return max([self.bound, *self.grants.values()])


class Ledger:
    """A share grows only by what others have reported giving up, so a lost member keeps its own.

    A keeper that starts knows nothing of earlier grants. Until it has heard everyone, it hands out
    only what those that it hears held already.
    """

    def __init__(self, side: Side, optional: Collection[str], step: int) -> None:
        self._side, self._optional, self._first = side, optional, step
        self._accounts: dict[str, _Account] = {}

    def hear(self, name: str, step: int, bound: float, want: float) -> None:
        # An earlier keeper may have granted up to a step ahead.
        own = self._accounts.get(name)
        if step > (self._first if own is None else own.step):
            grants = {k: grant for k, grant in own.grants.items() if k > step} if own else {}
            self._accounts[name] = _Account(
                step, bound, want, own.first_bound if own else bound, grants
            )

    def has_heard_all(self, step: int) -> bool:
        """Whether all that reported at the step before have done so at this one."""
        steps = [own.step for own in self._accounts.values()]
        return step in steps and step - 1 not in steps

    def most_of(self, name: str) -> float:
        own = self._accounts.get(name)
        return self._side.safe(name) if own is None else own.most

    def grant(self, step: int) -> list[float]:
        """Each member's share for this one step. It is -inf for one with no recent report."""
        newest, accounts = step - SHARING.fresh_steps, self._accounts
        fresh = {name: own for name, own in accounts.items() if own.step >= newest}
        taken = [own.most for own in accounts.values()]
        free = self._capacity(step) - math.fsum(taken)
        if free < -_ROUNDING * math.fsum(map(abs, taken)):
            # A plant applies more than it was told. Members keep what they had, and get no more.
            shares = [self._side.safe(name) for name in fresh]
        else:
            shares = _divided(max(free, 0.0), list(fresh.values()))
        granted = dict(zip(fresh, shares, strict=True))
        for name, share in granted.items():
            accounts[name].grants[step] = share
        return [granted.get(name, -math.inf) for name in self._side.coupling.subsystems]

    def _capacity(self, step: int) -> float:
        """What those that were heard may use together."""
        unheard = set(self._side.coupling.subsystems) - self._accounts.keys()
        leases_are_over = step > self._first + SHARING.lease_steps + SHARING.steps_in_force + 1
        if not unheard or (leases_are_over and unheard.issubset(self._optional)):
            return self._side.limit - math.fsum(map(self._side.safe, unheard))
        return math.fsum(own.first_bound for own in self._accounts.values())


def _divided(free: float, accounts: list[_Account]) -> list[float]:
    """What is `free` goes first to those that want more, and the rest to all alike."""
    if not accounts:
        return []
    bounds, wants, held = np.array([[own.bound, own.want, own.most] for own in accounts]).T
    # The shares to aim at, as if all earlier grants had been given back.
    spare, needs = free + (held - bounds).sum(), (wants - bounds).clip(min=0)
    met = needs * min(spare / (needs.sum() or 1.0), 1.0)
    aims = bounds + met + (spare - met.sum()) / len(accounts)
    growth = (aims - held).clip(min=0)
    return list(np.minimum(aims, held) + growth * min(free / (growth.sum() or 1.0), 1.0))
