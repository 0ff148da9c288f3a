"""Centralized MPC on the true model: the oracle that the other solvers are judged by."""

import logging
from typing import Any

import numpy as np
import scipy.sparse as sparse

from d3lmpc_core.errors import InputError
from d3lmpc_core.messages import Commands, Status
from d3lmpc_core.numerics.arrays import Floats, stack
from d3lmpc_core.numerics.qp import QuadraticProgram
from d3lmpc_core.problem.group import Group
from d3lmpc_core.runtime.guard import Guard
from d3lmpc_core.solvers.violations import broken_limits

# The weight on a state limit's squared violation, once the limits cannot all be held.
_VIOLATION_WEIGHT = 1e6

_log = logging.getLogger("d3lmpc")


class CentralizedModel:
    """One sparse QP in (x_1..x_H, u_0..u_{H-1}) over the whole network, for x+ = Ax + Bu.

    It shares no algebra with the distributed solvers. `options` go to OSQP.
    """

    def __init__(self, group: Group, a: Any, b: Any, **options: Any) -> None:
        if group.settings.terminal not in ("none", "zero"):
            raise InputError(f"terminal: {group.settings.terminal} needs the solver fast")
        self._group, self._options = group, options
        self._a, self._b = sparse.csr_array(a), sparse.csr_array(b)
        self._guard = Guard(group)
        horizon, (n, m) = group.settings.horizon, self._b.shape
        objectives = [group.objectives[name] for name in group.members]
        q, q_terminal, r = (
            sparse.block_diag([sparse.coo_array(getattr(o, key)) for o in objectives])
            for key in ("q", "q_terminal", "r")
        )
        self._hessian = sparse.block_diag([q] * (horizon - 1) + [q_terminal] + [r] * horizon)
        setpoint = group.stacked("setpoint")
        self._linear = -(self._hessian @ stack([np.tile(setpoint, horizon), np.zeros(horizon * m)]))

        now, before = sparse.identity(horizon), sparse.eye(horizon, k=-1)
        x, u = (
            sparse.eye(horizon * n, horizon * (n + m)),
            sparse.eye(horizon * m, horizon * (n + m), k=horizon * n),
        )
        dynamics = x - sparse.kron(before, self._a) @ x - sparse.kron(now, self._b) @ u
        x_min, x_max = (
            np.tile(group.stacked("x_min"), horizon),
            np.tile(group.stacked("x_max"), horizon),
        )
        if group.settings.terminal == "zero":
            x_min[-n:] = x_max[-n:] = setpoint

        def faces(key: str, signals: Any) -> tuple[Any, Floats, Floats]:
            polytopes = [getattr(o, key) for o in objectives]
            normals = sparse.block_diag([sparse.coo_array(p[:, :-1]) for p in polytopes])
            bounds = np.tile(stack(p[:, -1] for p in polytopes), horizon)
            return sparse.kron(now, normals) @ signals, np.full(len(bounds), -np.inf), bounds

        self._rate = group.stacked("du_max")
        self._rated = np.flatnonzero(np.isfinite(self._rate))
        rates = np.tile(self._rate, horizon)
        # The rows that change from step to step come first, and the state limits last.
        blocks = [
            (dynamics, np.zeros(horizon * n), np.zeros(horizon * n)),
            (sparse.kron(now - before, sparse.identity(m)) @ u, -rates, rates),
            (u, np.tile(group.stacked("u_min"), horizon), np.tile(group.stacked("u_max"), horizon)),
            faces("u_polytope", u),
            (x, x_min, x_max),
            faces("x_polytope", x),
        ]
        low, high = stack(block[1] for block in blocks), stack(block[2] for block in blocks)
        bounded = np.flatnonzero(np.isfinite(low) | np.isfinite(high))
        self._constraints = sparse.vstack([block[0] for block in blocks], format="csr")[bounded]
        self._low, self._high = low[bounded], high[bounded]
        self._state_rows = int((bounded >= sum(len(block[1]) for block in blocks[:4])).sum())
        self.program = QuadraticProgram(
            self._hessian, self._constraints, self._low, self._high, **options
        )
        self.program.solve(linear=self._linear)
        self._steps = 0
        self._unheld: dict[str, str] = {}

    def step(self, x: Floats, step: int | None = None) -> Commands:
        self._steps = self._steps if step is None else step
        group, last = self._group, self._guard.last
        horizon, (n, m) = group.settings.horizon, self._b.shape
        start = self._a @ x + self._b @ last if group.settings.delay else x
        self._low[:n] = self._high[:n] = self._a @ start
        first_rates = slice(horizon * n, horizon * n + len(self._rated))
        self._low[first_rates] = (last - self._rate)[self._rated]
        self._high[first_rates] = (last + self._rate)[self._rated]

        solution = self.program.solve(low=self._low, high=self._high)
        status = Status.OPTIMAL if self.program.converged else Status.TRUNCATED
        if solution is None:
            solution, status = self._least_violating(), Status.INFEASIBLE
        planned_x = solution[: horizon * n].reshape(horizon, n)
        self._warn_of_unheld_limits(planned_x, status)
        planned_u = solution[horizon * n : horizon * (n + m)].reshape(horizon, m)
        self._steps += 1
        return Commands(
            step=self._steps - 1 + group.settings.delay,
            measured_step=self._steps - 1,
            x=x,
            u=self._guard.admit(planned_u[0]),
            status=np.full(len(group.members), status),
            iterations=np.full(len(group.members), self.program.iterations),
            planned_x=planned_x,
            planned_u=planned_u,
        )

    def _warn_of_unheld_limits(self, planned_x: Floats, status: Status) -> None:
        known, self._unheld = self._unheld, {}
        if status == Status.INFEASIBLE:
            # The penalty leaves the limits that can be held slightly broken too.
            slack = np.full_like(planned_x, 100 / _VIOLATION_WEIGHT * np.abs(planned_x).max())
            self._unheld = broken_limits(self._group, planned_x, slack)
        for name, limit in self._unheld.items():
            if name not in known:
                _log.warning(
                    "%s: %s cannot be held; applying the least violating input", name, limit
                )

    def _least_violating(self) -> Floats:
        count, total = self._state_rows, len(self._low)
        weight = _VIOLATION_WEIGHT * self._hessian.max() * sparse.identity(count)
        slack = sparse.eye(total, count, k=count - total)
        solution = QuadraticProgram(
            sparse.block_diag([self._hessian, weight]),
            sparse.hstack([self._constraints, slack]),
            self._low,
            self._high,
            **self._options,
        ).solve(linear=stack([self._linear, np.zeros(count)]))
        return np.full(len(self._linear), np.nan) if solution is None else solution
