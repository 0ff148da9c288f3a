"""Centralized MPC on the true model: the oracle that the other solvers are judged by."""

import logging
from typing import Any

import numpy as np
import scipy.sparse as sparse

from d3lmpc_core.baselines.stage_cost import CostToGo, StageCost, coupling_sums
from d3lmpc_core.errors import InputError
from d3lmpc_core.messages import Commands, Status
from d3lmpc_core.numerics.arrays import Floats, stack
from d3lmpc_core.numerics.qp import QuadraticProgram
from d3lmpc_core.problem.group import Group
from d3lmpc_core.runtime.limiter import InputLimiter
from d3lmpc_core.solvers.violations import broken_couplings, broken_limits
from d3lmpc_core.supervision.throttle import WarningThrottle

# The weight on a state limit's squared violation, once the limits cannot all be held.
_VIOLATION_WEIGHT = 1e6

_log = logging.getLogger("d3lmpc")


class CentralizedModel:
    """One sparse QP in (x_1..x_H, u_0..u_{H-1}) over the whole network, for x+ = Ax + Bu.

    Each soft limit adds its excess as an unknown. The oracle shares no algebra with the distributed
    solvers.
    """

    def __init__(self, group: Group, a: Any, b: Any) -> None:
        if group.settings.has_terminal_set:
            raise InputError(f"terminal: {group.settings.terminal} needs the solver fast")
        self._group = group
        self._a, self._b = sparse.csr_array(a), sparse.csr_array(b)
        self._limiter = InputLimiter(group)
        horizon, (n, m) = group.settings.horizon, self._b.shape
        objectives = [group.objectives[name] for name in group.members]
        self._cost = cost = StageCost(group)
        self._to_go, final = None, cost.q_terminal
        if group.settings.has_tail:
            self._to_go = CostToGo(self._a.toarray(), self._b.toarray(), cost)
            final = final + sparse.coo_array(self._to_go.weight)
        soft = np.tile(group.stacked("x_soft"), horizon)
        if group.settings.terminal == "zero":
            soft[-n:] = np.inf
        bent = np.flatnonzero(np.isfinite(soft))
        self._hessian = sparse.block_diag(
            [cost.q] * (horizon - 1) + [final] + [cost.r] * horizon + [sparse.diags(soft[bent])]
        )
        self._linear = self._gradient(np.tile(group.stacked("setpoint"), (horizon + 1, 1)))

        now, before = sparse.identity(horizon), sparse.eye(horizon, k=-1)
        unknowns = sparse.identity(self._hessian.shape[0], format="csr")
        x, u = unknowns[: horizon * n], unknowns[horizon * n : horizon * (n + m)]
        excess = sparse.identity(horizon * n, format="csc")[:, bent] @ unknowns[horizon * (n + m) :]
        dynamics = x - sparse.kron(before, self._a) @ x - sparse.kron(now, self._b) @ u
        x_min, x_max = (
            np.tile(group.stacked("x_min"), horizon),
            np.tile(group.stacked("x_max"), horizon),
        )
        if group.settings.terminal == "zero":
            x_min[-n:] = x_max[-n:] = group.stacked("setpoint")

        def faces(key: str, signals: Any) -> tuple[Any, Floats, Floats]:
            polytopes = [getattr(o, key) for o in objectives]
            normals = sparse.block_diag([sparse.coo_array(p[:, :-1]) for p in polytopes])
            bounds = np.tile(stack(p[:, -1] for p in polytopes), horizon)
            return sparse.kron(now, normals) @ signals, np.full(len(bounds), -np.inf), bounds

        def sums(kind: str, signals: Any) -> tuple[Any, Floats, Floats]:
            couplings = [c for c in group.network.couplings if c.kind == kind]
            low, high = (
                [getattr(c, side) for c in couplings] * horizon for side in ("low", "high")
            )
            rows = sparse.kron(now, coupling_sums(group, kind), format="csr") @ signals
            return rows, np.array(low), np.array(high)

        self._rate = group.stacked("du_max")
        self._rated = np.flatnonzero(np.isfinite(self._rate))
        rates = np.tile(self._rate, horizon)
        # The rows that change from step to step come first, and those that may be relaxed last.
        blocks = [
            (dynamics, np.zeros(horizon * n), np.zeros(horizon * n)),
            (sparse.kron(now - before, sparse.identity(m)) @ u, -rates, rates),
            (u, np.tile(group.stacked("u_min"), horizon), np.tile(group.stacked("u_max"), horizon)),
            faces("u_polytope", u),
            sums("u", u),
            sums("x", x),
            faces("x_polytope", x),
            (x - excess, x_min, x_max),
        ]
        low, high = stack(block[1] for block in blocks), stack(block[2] for block in blocks)
        bounded = np.flatnonzero(np.isfinite(low) | np.isfinite(high))
        self._constraints = sparse.vstack([block[0] for block in blocks], format="csr")[bounded]
        self._low, self._high = low[bounded], high[bounded]
        self._state_rows = int((bounded >= sum(len(block[1]) for block in blocks[:4])).sum())
        self.program = QuadraticProgram(self._hessian, self._constraints, self._low, self._high)
        self.program.solve(linear=self._linear)
        self._steps = 0
        self._throttle = WarningThrottle(group)

    def step(self, x: Floats, step: int | None = None) -> Commands:
        self._steps = self._steps if step is None else step
        group, last = self._group, self._limiter.last
        horizon, (n, m) = group.settings.horizon, self._b.shape
        start = self._a @ x + self._b @ last if group.settings.delay else x
        self._low[:n] = self._high[:n] = self._a @ start
        first_rates = slice(horizon * n, horizon * n + len(self._rated))
        self._low[first_rates] = (last - self._rate)[self._rated]
        self._high[first_rates] = (last + self._rate)[self._rated]
        if group.previewing:
            ahead = horizon + (self._to_go.steps if self._to_go else 0)
            setpoints = group.setpoints(self._steps + group.settings.delay + 1, ahead)
            self._linear = self._gradient(setpoints)
            if group.settings.terminal == "zero":
                self._low[-n:] = self._high[-n:] = setpoints[-1]

        linear = self._linear if group.previewing else None
        solution = self.program.solve(linear, self._low, self._high)
        status = Status.OPTIMAL if self.program.converged else Status.TRUNCATED
        if solution is None:
            solution, status = self._least_violating(), Status.INFEASIBLE
        planned_x = solution[: horizon * n].reshape(horizon, n)
        planned_u = solution[horizon * n : horizon * (n + m)].reshape(horizon, m)
        self._warn_of_unheld_limits(planned_x, planned_u, status)
        self._steps += 1
        return Commands(
            step=self._steps - 1 + group.settings.delay,
            measured_step=self._steps - 1,
            x=x,
            u=self._limiter.admit(planned_u[0]),
            status=np.full(len(group.members), status),
            iterations=np.full(len(group.members), self.program.iterations),
            planned_x=planned_x,
            planned_u=planned_u,
        )

    def _gradient(self, setpoints: Floats) -> Floats:
        """The program's linear term, for the set-points of the horizon and any that follow."""
        cost, horizon = self._cost, self._group.settings.horizon
        on_states = (cost.own_q @ setpoints[:horizon].T).T + cost.linear_x
        on_states[-1] = cost.own_q_terminal @ setpoints[horizon - 1] + cost.linear_x
        if self._to_go is not None:
            on_states[-1] += self._to_go.linear(setpoints[horizon:])
        linear = stack([on_states.ravel(), np.tile(cost.linear_u, horizon)])
        return -np.pad(linear, (0, self._hessian.shape[0] - len(linear)))

    def _warn_of_unheld_limits(self, planned_x: Floats, planned_u: Floats, status: Status) -> None:
        self._throttle.next_step()
        if status == Status.INFEASIBLE:
            # The penalty leaves the limits that can be held slightly broken too.
            share = 100 / _VIOLATION_WEIGHT
            slack = np.full_like(planned_x, share * np.abs(planned_x).max())
            first = self._steps + self._group.settings.delay + 1
            final = self._group.setpoints(first, len(planned_x))[-1]
            unheld = broken_couplings(self._group, planned_x, planned_u, share)
            unheld |= broken_limits(self._group, planned_x, slack, final)
            for notice in self._throttle.unheld_limits(unheld):
                _log.warning("%s: %s", *notice)

    def _least_violating(self) -> Floats:
        count, total = self._state_rows, len(self._low)
        weight = _VIOLATION_WEIGHT * self._hessian.max() * sparse.identity(count)
        slack = sparse.eye(total, count, k=count - total)
        solution = QuadraticProgram(
            sparse.block_diag([self._hessian, weight]),
            sparse.hstack([self._constraints, slack]),
            self._low,
            self._high,
        ).solve(linear=stack([self._linear, np.zeros(count)]))
        return np.full(len(self._linear), np.nan) if solution is None else solution
