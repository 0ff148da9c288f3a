"""Centralized MPC on the true model: the oracle that the other solvers are judged by."""

import logging
from typing import Any

import numpy as np
import scipy.sparse as sparse

from d3lmpc_core.baselines.program import Model, Outset, Program
from d3lmpc_core.errors import InputError
from d3lmpc_core.estimation.margins import Margins
from d3lmpc_core.messages import Commands, Status
from d3lmpc_core.numerics.arrays import Floats, stack
from d3lmpc_core.numerics.qp import QuadraticProgram
from d3lmpc_core.problem.group import Group
from d3lmpc_core.runtime.applied import AppliedInputs
from d3lmpc_core.runtime.limiter import InputLimiter
from d3lmpc_core.solvers.violations import broken_couplings, broken_limits
from d3lmpc_core.supervision.throttle import WarningThrottle

# The weight on a state limit's squared violation, once the limits cannot all be held.
_VIOLATION_WEIGHT = 1e6

_log = logging.getLogger("d3lmpc")


class CentralizedModel:
    """One sparse QP over the whole network, for x+ = Ax + Bu + Ed + Fd+.

    The oracle shares no algebra with the distributed solvers.
    """

    def __init__(self, group: Group, a: Any, b: Any, e: Any = None, f: Any = None) -> None:
        if group.settings.has_terminal_set:
            raise InputError(f"terminal: {group.settings.terminal} needs the solver fast")
        self._group, none = group, (group.of_states.size, group.of_disturbances.size)
        self._model = Model(
            *(sparse.csr_array(none if own is None else own) for own in (a, b, e, f))
        )
        self._limiter, self.applied = InputLimiter(group), AppliedInputs(group)
        self._margins = Margins(group) if Margins.are_asked_of(group) else None
        self._program = Program(group, self._model)
        self._everyone = np.ones(len(group.members), dtype=np.bool_)
        self._steps, self._throttle = 0, WarningThrottle(group)
        self._rows = np.zeros(0, dtype=np.int64)
        linear, bounds = self._program.vectors(self._outset(np.zeros(group.of_measured.size), None))
        self._set_up(bounds)
        self.program.solve(linear)

    def step(self, x: Floats, step: int | None = None) -> Commands:
        self._steps = step = self._steps if step is None else step
        group, horizon, (n, m) = self._group, self._group.settings.horizon, self._model.b.shape
        margins = self._margins.observe(step, x, self._everyone) if self._margins else None
        outset = self._outset(x, margins)
        linear, bounds = self._program.vectors(outset)
        self._set_up(bounds)
        solution = self.program.solve(linear, *bounds[:, self._rows])
        status = Status.OPTIMAL if self.program.converged else Status.TRUNCATED
        if relaxed := solution is None:
            solution = self._least_violating(linear, bounds)
        assert solution is not None
        planned_x = solution[: horizon * n].reshape(horizon, n)
        planned_u = solution[horizon * n : horizon * (n + m)].reshape(horizon, m)
        self._throttle.next_step()
        if relaxed:
            # A margin that cannot be kept breaks no limit.
            only_margins = not self._warn_of_limits(outset, planned_x, planned_u) and self._margins
            status = Status.OPTIMAL if only_margins else Status.INFEASIBLE
        self._limiter.follow_schedule(outset.step)
        u = self._limiter.admit(planned_u[0])
        if self._margins:
            self._margins.expect(step, self._everyone, planned_x, u)
        self._steps += 1
        return Commands(
            step=outset.step,
            measured_step=step,
            x=x,
            u=u,
            status=np.full(len(group.members), status),
            iterations=np.full(len(group.members), self.program.iterations),
            planned_x=planned_x,
            planned_u=planned_u,
            margins=self._margins.widest if self._margins else None,
        )

    def _outset(self, measured: Floats, margins: Floats | None) -> Outset:
        group, model, step, last = self._group, self._model, self._steps, self._limiter.last
        delay, x = group.settings.delay, measured[group.states_in_measured]
        count = delay + group.settings.horizon + 1
        d, _ = group.expected_disturbances(step, measured[group.disturbances_in_measured], count)
        if delay:
            committed = self.applied.instead_of(last, step)
            x = model.a @ x + model.b @ committed + model.e @ d[0] + model.f @ d[1]
        return Outset(step + delay, x, last, d[delay:], margins)

    def _set_up(self, bounds: Floats) -> None:
        """Only rows that have ever had a bound are handed to the solver."""
        rows = np.flatnonzero(np.isfinite(bounds).any(axis=0))
        if not np.isin(rows, self._rows, kind="table").all():
            self._rows, program = np.union1d(rows, self._rows), self._program
            constraints = program.constraints[self._rows]
            self.program = QuadraticProgram(program.hessian, constraints, *bounds[:, self._rows])

    def _warn_of_limits(self, outset: Outset, planned_x: Floats, planned_u: Floats) -> bool:
        """Says whether the plan breaks any."""
        # The penalty leaves the limits that can be held slightly broken too.
        share = 100 / _VIOLATION_WEIGHT
        slack = np.full_like(planned_x, share * np.abs(planned_x).max())
        paths = {"x": np.vstack([outset.x, planned_x]), "u": planned_u, "d": outset.disturbances}
        unheld = broken_couplings(self._group, paths, share)
        unheld |= broken_limits(self._group, planned_x, slack, outset.step + 1)
        for notice in self._throttle.unheld_limits(unheld):
            _log.warning("%s: %s", *notice)
        return bool(unheld)

    def _least_violating(self, linear: Floats, bounds: Floats) -> Floats:
        program, total = self._program, len(self._rows)
        count = int((self._rows >= bounds.shape[1] - program.relaxable).sum())
        weight = _VIOLATION_WEIGHT * program.hessian.max() * sparse.identity(count)
        slack = sparse.eye(total, count, k=count - total)
        solution = QuadraticProgram(
            sparse.block_diag([program.hessian, weight]),
            sparse.hstack([program.constraints[self._rows], slack]),
            *bounds[:, self._rows],
        ).solve(linear=stack([linear, np.zeros(count)]))
        return np.full(len(linear), np.nan) if solution is None else solution
