"""Centralized MPC on a least-squares ARX model of the whole log, with the same costs and limits."""

import numpy as np
import scipy.linalg
import scipy.sparse

from d3lmpc.scenario.problem import Problem
from d3lmpc_core.numerics.arrays import Floats
from d3lmpc_core.numerics.qp import QuadraticProgram

# As under offset_free: the share of each step in the load estimate and in the steady input.
_FOLLOWING = 0.25


class ArxMpc:
    """Call it with the readings of each step. Its state z holds the last readings and inputs."""

    def __init__(
        self, problem: Problem, log: tuple[Floats, Floats], order: int, horizon: int
    ) -> None:
        group, self._delay = problem.group(), problem.settings.delay
        self._means = [signals.mean(axis=0) for signals in log]
        y, u = (signals - mean for signals, mean in zip(log, self._means, strict=True))
        n, m = y.shape[1], u.shape[1]
        rows = np.hstack([y, u])
        past = np.hstack([rows[order - lag : len(y) - lag] for lag in range(1, order + 1)])
        self._weights = np.linalg.lstsq(past, y[order:], rcond=None)[0].T

        # The planned states, as linear maps of the past rows, the load and the planned inputs.
        size = order * (n + m)
        causes = np.eye(size + n + horizon * m)
        z, load, plan = np.split(causes, [size, size + n])
        z, states = z.copy(), []
        for step in range(-self._delay, horizon):
            if step >= 0:
                z[n : n + m] = plan[step * m : (step + 1) * m]
            states.append(self._weights @ z + load)
            z = np.vstack([states[-1], np.zeros((m, len(causes))), z[: -n - m]])
        self._known, self._effect = np.hsplit(np.vstack(states[self._delay :]), [size + n])

        objectives = group.objectives.values()
        self._q = scipy.linalg.block_diag(*[o.q for o in objectives] * horizon)
        self._r = scipy.linalg.block_diag(*[o.r for o in objectives] * horizon)
        self._target = np.tile(group.stacked("setpoint") - self._means[0], horizon)
        self._limits = [group.stacked(key) - self._means[1] for key in ("u_min", "u_max")]
        self._program = QuadraticProgram(
            scipy.sparse.csc_array(self._effect.T @ self._q @ self._effect + self._r),
            scipy.sparse.identity(horizon * m),
            *(np.tile(limit, horizon) for limit in self._limits),
            eps_abs=1e-6,
            eps_rel=1e-6,
        )
        self._order, self._past = order, np.zeros(0)
        self._load, self._last, self._steady = np.zeros(n), np.zeros(m), np.zeros(m)

    def __call__(self, readings: Floats) -> Floats:
        y, m = readings - self._means[0], len(self._last)
        row = np.concatenate([y, self._last])
        if len(self._past):
            self._load += _FOLLOWING * (y - self._weights @ self._past - self._load)
            self._past = np.concatenate([row, self._past[: -len(row)]])
        else:
            self._past = np.tile(row, self._order)
        errors = self._known @ np.concatenate([self._past, self._load]) - self._target
        steady = np.resize(self._steady, len(self._r))
        plan = self._program.solve(linear=self._effect.T @ (self._q @ errors) - self._r @ steady)
        self._last = self._last if plan is None else plan[:m].clip(*self._limits)
        if not self._delay:
            self._past[len(y) : len(row)] = self._last
        self._steady += _FOLLOWING * (self._last - self._steady)
        return self._last + self._means[1]
