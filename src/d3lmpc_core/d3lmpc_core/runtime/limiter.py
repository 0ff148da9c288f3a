"""Keeps every command finite and within its limits, and holds the last plan."""

import math

import numpy as np
import scipy.sparse

from d3lmpc_core import _native
from d3lmpc_core.numerics.arrays import Floats, Mask
from d3lmpc_core.numerics.qp import QuadraticProgram
from d3lmpc_core.problem.group import Group
from d3lmpc_core.runtime.exchange.settings import TIMING


class InputLimiter:
    """Makes inputs admissible, and supplies one where there is no plan."""

    def __init__(self, group: Group) -> None:
        self._group = group
        self.last = self._before = group.first_inputs()
        self.has_commanded = False
        # Bumpless transfer: these hold the input of a running plant until they have a plan.
        self.bumpless: Mask = np.array([group.objectives[i].is_bumpless for i in group.members])
        # For each input that commands a position, where that is among the measured signals.
        own = group.stacked("u_position").astype(np.int64)
        self._is_position = own >= 0
        self._positions = own + np.asarray(group.of_measured.starts)[group.of_inputs.owner]
        self.safe, self.holds = self.last, np.zeros(len(self.last), dtype=np.bool_)
        self._was_safe, self._is_taken = ~self.holds, self.holds.copy()
        self._plan = np.tile(self.last, (group.settings.horizon, 1))
        # How many steps before `_step` each plan was made.
        self._ages = np.where(self.bumpless, 1.0, np.inf)
        self._step: int | None = None
        self._offered, self._planned = np.zeros_like(self._plan), np.zeros_like(self.bumpless)
        self._u, self._from, self._lowest, self._highest = np.zeros((4, len(self.last)))
        self.limits_changed()

    def limits_changed(self) -> None:
        group = self._group
        self._low, self._high = group.stacked("u_min"), group.stacked("u_max")
        held = np.where(self.holds, self.safe, self.last).clip(self._low, self._high)
        holders = np.array([group.objectives[name].holds for name in group.members])
        self.holds, self.any_holds = holders[group.of_inputs.owner], bool(holders.any())
        self.safe = np.where(self.holds, held, group.stacked("u_safe"))
        self._rate = group.stacked("du_max")
        self._with_faces = [i for i in group.members if len(group.objectives[i].u_polytope)]
        self._kernel = _native.InputLimiter(
            inputs=group.of_inputs,
            horizon=group.settings.horizon,
            safe=self.safe,
            least=self._low,
            most=self._high,
            rate=self._rate,
            last=self._from,
            u=self._u,
            low=self._lowest,
            high=self._highest,
            offered=self._offered,
            planned=self._planned,
            plan=self._plan,
            ages=self._ages,
        )

    def follow_schedule(self, step: int) -> None:
        """Take the limits that the schedule gives for the command of this step."""
        if self._group.schedules_box("u"):
            self._low[:], self._high[:] = self._group.box("u", step, 1)[:, 0]

    def start_from(self, name: str, u: Floats) -> None:
        """A member learns late which input is in force."""
        own, self.last = self._group.of_inputs[name], self.last.copy()
        self.last[own] = self._plan[:, own] = u
        self._before, self.holds[own] = self.last, False
        self.limits_changed()

    def hold(self, measured: Floats | None, applied: Floats | None) -> None:
        """Before each step's input, renew the safe inputs that are `hold`. NaN stands for unknown.

        Each is taken once, as the input stops: a servo that sags or a drive that falls short would
        creep on. A command comes as near to its joint's position as one step's rate allows.
        """
        held = self.last
        self._is_taken &= self._was_safe
        if applied is not None:
            # A bridge takes a position by itself, and reports what it commands.
            counts = ~np.isnan(applied) & (self._is_position | ~self._is_taken)
            held, self._is_taken = np.where(counts, applied, held), self._is_taken | counts
        if measured is not None:
            there = measured[self._positions].clip(held - self._rate, held + self._rate)
            held = np.where(self._is_position & ~self._was_safe & ~np.isnan(there), there, held)
        self.safe[self.holds] = held.clip(self._low, self._high)[self.holds]

    def admit(self, wanted: Floats, safe: Mask | None = None) -> Floats:
        """The nearest admissible input; for the members `safe`, the safe input.

        That comes at any rate, unless it is a position to move to.
        """
        group, low, high = self._group, self._lowest, self._highest
        self._u[:], self._from[:] = wanted, self.last
        self._kernel.admit()
        u: Floats = self._u.copy()
        for name in self._with_faces:
            own = group.of_inputs[name]
            faces = group.objectives[name].u_polytope
            u[own] = _into_polytope(
                u[own], low[own], high[own], faces, self.last[own], self.safe[own]
            )
        if safe is None:
            self._was_safe.fill(False)
        else:
            self._was_safe = safe[group.of_inputs.owner]
            gradual = self._is_position & ~self.holds
            u = np.where(self._was_safe, np.where(gradual, self.safe.clip(low, high), self.safe), u)
        self._before, self.last, self.has_commanded = self.last, u, True
        return u

    def bounds(self, safe: Mask) -> tuple[Floats, Floats]:
        """For the input that was last admitted, `reach` and `box` of a `Proposal`."""
        fixed = safe[self._group.of_inputs.owner]
        reach = np.where(fixed, self.last, [self._lowest, self._highest])
        return reach, np.where(fixed, self.last, [self._low, self._high])

    def readmit(self, u: Floats, safe: Mask) -> Floats:
        """Admit a command once more, under the limits that hold now."""
        if u is self.last:
            self.take_back()
            return self.admit(u, safe)
        # The plant has started afresh since, so this command has no bearing on the next.
        return np.where(safe[self._group.of_inputs.owner], self.safe, u.clip(self._low, self._high))

    def take_back(self) -> None:
        """The last input was not applied, so the next one's rate counts from the one before."""
        self.last = self._before

    def remember(self, step: int, plan: Floats, planned: Mask) -> None:
        self._offered[:], self._planned[:] = plan, planned
        elapsed = 0 if self._step is None else step - self._step
        self._kernel.remember(elapsed if elapsed >= 0 else math.inf)
        self._step = step

    def last_plan(self) -> tuple[Floats, Mask]:
        """What the last plans foresaw for now, and the members whose plan is recent enough."""
        recent = self._ages <= min(TIMING.hold_steps, len(self._plan) - 1)
        rows = np.where(recent, self._ages, 0).astype(np.int64)[self._group.of_inputs.owner]
        return self._plan[rows, np.arange(len(rows))], recent


def _into_polytope(
    u: Floats, low: Floats, high: Floats, faces: Floats, last: Floats, safe: Floats
) -> Floats:
    normals, bounds = faces[:, :-1], faces[:, -1]
    if (normals @ u <= bounds).all():
        return u
    # The move is found in units that make each face, each input and the violation about one.
    sizes = np.abs(normals) @ np.abs(u) + np.abs(bounds)
    sizes[sizes == 0] = 1.0
    # Aim slightly inside, so that the solver's own tolerance cannot leave the result outside.
    room = (bounds - normals @ u) / sizes - 1e-8
    effects = np.abs(normals / sizes[:, None]).max(axis=0)
    unit = -room.min() / np.where(effects > 0, effects, 1.0)
    move = QuadraticProgram(
        scipy.sparse.identity(len(u)),
        np.vstack([np.eye(len(u)), normals / sizes[:, None] * unit / -room.min()]),
        np.concatenate([(low - u) / unit, np.full(len(bounds), -np.inf)]),
        np.concatenate([(high - u) / unit, room / -room.min()]),
    ).solve()
    nearest = None if move is None else u + unit * move
    for candidate in (nearest, last):
        if (
            candidate is not None
            and (normals @ (inside := candidate.clip(low, high)) <= bounds).all()
        ):
            return inside
    return safe
